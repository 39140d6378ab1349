"""Opens the daemon's ports, and says why if it cannot."""

import errno
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from exchanged.daemon.settings import Address
from exchanged.engine.broker import Unusable
from exchanged.resources import naming_limits


@contextmanager
def listening(address: Address, flag: str) -> Iterator[None]:
    try:
        with naming_limits():
            yield
    except (OSError, RuntimeError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise Unusable(
            f"cannot listen on {address}: {cause}; choose another address with {flag}"
        ) from error


@contextmanager
def sockets(address: Address) -> Iterator[list[socket.socket]]:
    """Listens at each address of the host that this machine has, on one port."""
    found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    with ExitStack() as stack:
        port, listeners, failures = address.port, [], []
        for family, _, _, _, (host, *_) in dict.fromkeys(found):
            try:
                made = socket.create_server((host, port), family=family, backlog=1024)
            except OSError as error:
                failures.append(OSError(error.errno, os.strerror(error.errno or 0)))
            else:
                listeners.append(stack.enter_context(made))
                port = made.getsockname()[1]
        for failure in failures:
            if failure.errno == errno.EADDRINUSE or not listeners:
                raise failure
        yield listeners
