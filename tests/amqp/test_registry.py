"""What the daemon keeps of a connection while it is open, and after it has closed."""

import asyncio
import gc
import socket
import weakref
from contextlib import closing

import uvloop

from exchanged.access.gate import Gate
from exchanged.amqp.server import AmqpServer
from exchanged.doors.connections import Doors
from exchanged.doors.forwarding import Peers
from exchanged.engine.config import VhostConfig
from exchanged.engine.standalone import Standalone
from exchanged.log.directory import DataDirectory
from tests.amqp.raw import Peer
from tests.harness import wait_until


def visit(doors, address):
    with Peer(address) as peer:
        peer.open()
        peer.call("queue.declare", queue="q")
        for tag in ("kept", "cancelled"):
            peer.call("basic.consume", queue="q", consumer=tag)
        peer.call("basic.cancel", consumer="cancelled")
        (connection,) = doors.connections
        assert (connection.protocol, connection.vhost) == ("amqp", "/")
        assert {n: list(tags) for n, tags in connection.channels.items()} == {1: [b"kept"]}
        watched = [weakref.ref(connection), weakref.ref(connection.channels[1][b"kept"])]
        del connection
    wait_until(lambda: not doors.connections and not any(each() for each in watched))


def test_a_connection_is_registered_and_then_freed_without_the_garbage_collector(tmp_path):
    async def serve(directory, listener):
        broker = Standalone(directory, VhostConfig())
        doors = Doors(broker, Gate(None, max_streams=1), Peers(broker, tls=lambda: None), 100)
        await broker.start("127.0.0.1:7672")
        server = AmqpServer(doors, tls=lambda: None)
        server.start([listener])
        gc.disable()
        try:
            await asyncio.to_thread(visit, doors, f"127.0.0.1:{listener.getsockname()[1]}")
        finally:
            gc.enable()
            await broker.stop()
            await server.stop()

    with (
        closing(DataDirectory(tmp_path)) as directory,
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        uvloop.run(serve(directory, listener))
