import contextlib
import socket
import socketserver
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from exchanged.client import Client, Message, Outcome, Receipt
from tests.harness import wait_until


class Relay(socketserver.ThreadingTCPServer):
    """Stands between a client and a daemon. While `deaf`, it loses the daemon's answers."""

    def __init__(self, daemon):
        super().__init__(("127.0.0.1", 0), None)
        self.address = f"127.0.0.1:{self.server_address[1]}"
        self.deaf = False
        self._daemon = daemon

    def finish_request(self, client, _):
        host, port = self._daemon.address.split(":")
        with contextlib.suppress(OSError), socket.create_connection((host, port)) as daemon:
            answers = threading.Thread(target=self._carry, args=(daemon, client, True))
            answers.start()
            self._carry(client, daemon, False)
            answers.join()

    def _carry(self, source, target, lossy):
        losing = False
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                losing = losing or (lossy and self.deaf)
                if not losing:
                    target.sendall(data)
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def relay(own_daemon):
    with Relay(own_daemon) as relay:
        threading.Thread(target=relay.serve_forever, args=(0.01,)).start()
        yield relay
        own_daemon.kill()
        relay.shutdown()


def test_a_repeated_key_is_a_duplicate_of_the_first_publish(client, daemon, vhost):
    first = client.publish("", "q", b"1", idempotency_key="k")
    with Client(daemon.address, vhost=vhost, deduplicate=True) as other:
        again = other.publish("", "q", b"2", idempotency_key="k")
        fresh, batched = other.publish_batch(
            [Message("", "q", b"3"), Message("", "q", b"4", idempotency_key="k")]
        )
    assert [r.outcome for r in (again, batched)] == [Outcome.DUPLICATE] * 2
    assert [r.duplicate_of for r in (first, again, fresh, batched)] == [None, first, None, first]
    assert [message.body for message in client.peek("q", limit=5)] == [b"1", b"3"]


def test_only_a_client_that_deduplicates_sets_keys(client, daemon, vhost):
    client.publish("", "q")
    with Client(daemon.address, vhost=vhost, deduplicate=True) as other:
        same = Message("", "q")
        other.publish_batch([same, same])
        other.publish("", "q")
    plain, *keys = (message.idempotency_key for message in client.peek("q", limit=5))
    assert plain == ""
    assert len(set(keys) - {""}) == 3


def test_publishes_whose_confirms_a_crash_took_are_stored_once(own_daemon, relay):
    with (
        Client(own_daemon.address) as direct,
        Client(relay.address, deduplicate=True) as streaming,
        Client(relay.address, deduplicate=True) as batching,
        ThreadPoolExecutor(1) as pool,
    ):
        streaming.publish("", "q", b"confirmed")
        batching.wait_ready()
        relay.deaf = True
        streamed = streaming.publish_nowait("", "q", b"streamed")
        wait_until(lambda: direct.get_queue("q").ready == 2)
        messages = [Message("", "q", b"batched"), Message("amq.topic", "nobody")]
        batched = pool.submit(batching.publish_batch, messages)
        wait_until(lambda: direct.get_queue("q").ready == 3)
        own_daemon.kill()
        relay.deaf = False
        own_daemon.start()

        assert [streamed.result(), *batched.result()] == [
            Receipt(sequence=2, outcome=Outcome.ROUTED),
            Receipt(sequence=3, outcome=Outcome.ROUTED),
            Receipt(sequence=4, outcome=Outcome.UNROUTED),
        ]
        stored = [message.body for message in direct.peek("q", limit=10)]
        assert stored == [b"confirmed", b"streamed", b"batched"]
        assert len(list(direct.read_log(outcomes=[Outcome.DUPLICATE]))) == 3
