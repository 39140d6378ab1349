import asyncio
import json
import socket
import subprocess
from contextlib import closing

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from exchanged.access.gate import Gate
from exchanged.daemon.settings import Address, parse_size
from exchanged.doors.connections import Doors
from exchanged.doors.forwarding import Peers
from exchanged.engine.config import VhostConfig
from exchanged.engine.standalone import Standalone
from exchanged.log.directory import DataDirectory
from exchanged.rpc.server import Server
from tests.harness import EXCHANGED, clean_environment, wait_until
from tests.wire import Wire, message, refused

ANY_PORT = "127.0.0.1:0"


def failed_start(data_dir, *flags):
    """Flags that come later win."""
    where = ["--data-dir", data_dir, "--listen", ANY_PORT, "--metrics-listen", ANY_PORT]
    done = subprocess.run(
        [*EXCHANGED, "serve", *where, *flags], capture_output=True, text=True, timeout=60
    )
    assert done.returncode != 0
    assert done.stderr.count("\n") == 1, done.stderr
    return done.stderr


def test_a_second_daemon_on_a_data_directory_is_refused(daemon):
    assert f"in use by another exchanged (process {daemon.pid})" in failed_start(daemon.data_dir)


@pytest.mark.parametrize("flag", ["--listen", "--metrics-listen"])
def test_a_port_in_use_is_refused(daemon, tmp_path, flag):
    text = failed_start(tmp_path, flag, daemon.address)
    assert f"{daemon.address}: Address already in use" in text
    assert flag in text


@pytest.mark.parametrize(
    ("flag", "value"),
    [("--listen", "7672"), ("--listen", "a:70000"), ("--max-message-size", "1GiB")],
)
def test_a_wrong_setting_is_named(tmp_path, flag, value):
    assert flag in failed_start(tmp_path, flag, value)


def test_a_file_is_no_data_directory(tmp_path):
    (tmp_path / "file").touch()
    assert "cannot use the data directory" in failed_start(tmp_path / "file")


def test_a_newer_store_is_refused(tmp_path):
    (tmp_path / "catalog.json").write_text(json.dumps({"format": 99}))
    assert "upgrade exchanged" in failed_start(tmp_path)


@pytest.mark.parametrize(
    ("text", "size"), [("7", 7), ("2kB", 2000), ("1.5 MiB", 1_572_864), ("1gib", 2**30)]
)
def test_sizes_are_read_with_their_units(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("text", ["127.0.0.1:0", "[::1]:7672", "localhost:65535"])
def test_an_address_is_shown_as_it_was_given(text):
    assert str(Address.parse(text)) == text


def test_each_setting_is_also_a_variable(tmp_path):
    environment = clean_environment(
        EXCHANGED_DATA_DIR=str(tmp_path / "new" / "dir"),
        EXCHANGED_LISTEN="127.0.0.2:0",
        EXCHANGED_METRICS_LISTEN="127.0.0.3:0",
    )
    command = [*EXCHANGED, "serve"]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            said = process.stderr.readline() + process.stderr.readline()
        finally:
            process.terminate()
    assert all(part in said for part in (f"{tmp_path}/new/dir", "//127.0.0.3:", "on 127.0.0.2:"))


def test_only_the_owner_can_read_the_data(daemon):
    paths = [daemon.data_dir, *daemon.data_dir.rglob("*")]
    assert [path for path in paths if path.stat().st_mode & 0o077] == []


def test_sigterm_ends_the_streams_and_keeps_all_that_was_confirmed(start_daemon):
    daemon = start_daemon()
    with Wire(daemon.address) as wire, socket.create_connection(daemon.address.split(":")):
        wire.queue()
        consumer, idle, busy = wire.consume(), wire.publish_stream(), wire.publish_stream()
        idle.send(wire.frame())
        idle.receive()
        for _ in range(2000):
            busy.send(wire.frame(*[message()] * 10))
        confirmed = len(busy.receive().outcomes)
        assert daemon.stop() == 0
        with pytest.raises(grpc.RpcError) as caught:
            while True:
                confirmed += len(busy.receive().outcomes)
        assert caught.value.code() == grpc.StatusCode.UNAVAILABLE
        for stream in (consumer, idle):
            with refused("UNAVAILABLE", "STOPPING"):
                list(stream.call)
        assert "Traceback" not in daemon.log
        daemon.start()
        assert wire.stats()[0] >= confirmed


def test_health_says_serving_only_once_replay_is_done(tmp_path):
    async def observe(directory):
        broker = Standalone(directory, VhostConfig())
        gate, peers = Gate(None, max_streams=1), Peers(broker, tls=lambda: None)
        server = Server(Doors(broker, gate, peers, body_limit=100), amqp=None, heartbeat_seconds=10)
        with Wire(f"127.0.0.1:{await server.listen(ANY_PORT, tls=None)}") as wire:

            def before():
                with refused("UNAVAILABLE", "STARTING"):
                    wire.queue()
                return health(wire)

            seen = [await asyncio.to_thread(before)]
            await broker.start("127.0.0.1:7672")
            await server.serving()
            seen.append(await asyncio.to_thread(health, wire))
        await broker.stop()
        await server.stop()
        return seen

    with closing(DataDirectory(tmp_path)) as directory:
        assert asyncio.run(observe(directory)) == ["NOT_SERVING", "SERVING"]


def health(wire, service=""):
    request = health_pb2.HealthCheckRequest(service=service)
    status = health_pb2_grpc.HealthStub(wire.channel).Check(request, timeout=30).status
    return health_pb2.HealthCheckResponse.ServingStatus.Name(status)


def test_reflection_describes_every_service_and_each_is_healthy(wire):
    database = ProtoReflectionDescriptorDatabase(wire.channel)
    ours = [name for name in database.get_services() if name.startswith("exchanged.v1.")]
    assert len(ours) == 7
    for name in ours:
        assert database.FindFileContainingSymbol(name).service[0].method
        assert health(wire, name) == "SERVING"


def test_a_publisher_that_never_reads_its_confirms_is_slowed(wire):
    """Its frames are more than the daemon and HTTP/2 together will buffer."""
    wire.queue()
    frame = wire.frame(message(), *[message("absent" * 40)] * 999)
    stream = wire.publish_stream()
    for _ in range(600):
        stream.send(frame)
    taken = [0]

    def stalled():
        taken.append(wire.stats()[0])
        return taken[-1] and taken[-50:] == taken[-1:] * 50

    wait_until(stalled)
    assert taken[-1] < 300
    assert len(stream.finish()) == 600
