"""A way to the daemon that can break on the client's side alone."""

import contextlib
import socket
import threading


class Relay:
    def __init__(self, target):
        host, port = target.split(":")
        self._target = host, int(port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.answers = bytearray()
        self._pairs = []
        threading.Thread(target=self._accept, daemon=True).start()

    def break_unseen(self):
        """Returns what tells the daemon of the break."""
        pairs = list(self._pairs)
        _cut(client for client, _ in pairs)
        return lambda: _cut(daemon for _, daemon in pairs)

    def close(self):
        _cut([self._listener, *(each for pair in self._pairs for each in pair)])

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, daemon = self._listener.accept()[0], socket.create_connection(self._target)
                self._pairs.append((client, daemon))
                for ends in (client, daemon, bytearray()), (daemon, client, self.answers):
                    threading.Thread(target=_copy, args=ends, daemon=True).start()


def _copy(source, target, record):
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            record += data
            target.sendall(data)


def _cut(sockets):
    for each in sockets:
        with contextlib.suppress(OSError), each:
            each.shutdown(socket.SHUT_RDWR)
