import os
import shutil
import signal

import pytest

from exchanged.log.directory import Catalog
from exchanged.v1 import messaging_pb2
from tests.harness import wait_until
from tests.wire import Wire, message, refused

MIB = 2**20


def store_of(daemon, name):
    return Catalog.read(daemon.data_dir).paths(daemon.data_dir)[name] / "data.mdb"


def change_the_body(file):
    file.write_bytes(file.read_bytes().replace(b"precious", b"pernicio"))


def fall_back_a_commit(file):
    """Changes the transaction id of the newer of LMDB's two meta pages, by one byte."""
    data = bytearray(file.read_bytes())
    newer = max((144, 144 + os.sysconf("SC_PAGESIZE")), key=data.__getitem__)
    data[newer] -= 2
    file.write_bytes(data)


@pytest.fixture
def daemon_with_two_vhosts(start_daemon):
    daemon = start_daemon()
    for name in ("sound", "hurt"):
        with Wire(daemon.address, name) as wire:
            wire.call("DeclareVhost", name=name)
            wire.queue()
            # Too large for the journal.
            wire.publish(message(body=b"precious" * 20_000))
    return daemon


def check_only_one_is_out_of_service(daemon, place):
    with Wire(daemon.address, "hurt") as wire, refused("DATA_LOSS", "STORE_DAMAGED") as error:
        wire.drain()
    wait_until(lambda: "ERROR" in daemon.log)
    for text in (error.text, daemon.log):
        assert all(part in text for part in ('"hurt"', str(daemon.data_dir), place, "repair"))
    assert [daemon.metric("exchanged_vhost_up", vhost=name) for name in ("hurt", "sound")] == [0, 1]
    with Wire(daemon.address, "sound") as wire:
        assert len(wire.drain()) == 1
        wire.call("DeleteVhost", name="hurt")
    assert daemon.stop() == 0


@pytest.mark.parametrize(
    ("damage", "place"),
    [
        (change_the_body, "the block of messages up to sequence 1 fails its checksum"),
        (fall_back_a_commit, "the log ends at record 1, but had reached 2"),
        (lambda file: os.truncate(file, file.stat().st_size // 2), "data.mdb has been cut to"),
        (lambda file: os.truncate(file, 100), "data.mdb is damaged"),
        (lambda file: file.write_bytes(bytes(file.stat().st_size)), "data.mdb is damaged"),
        (lambda file: file.write_bytes(b""), "data.mdb is empty"),
        (lambda file: file.unlink(), "data.mdb is missing"),
        (lambda file: shutil.rmtree(file.parent), "data.mdb is missing"),
    ],
)
def test_damage_found_at_the_start_costs_only_its_virtual_host(
    daemon_with_two_vhosts, damage, place
):
    daemon = daemon_with_two_vhosts
    daemon.kill()
    damage(store_of(daemon, "hurt"))
    check_only_one_is_out_of_service(daemon.start(), place)


@pytest.mark.parametrize(
    ("damage", "place"),
    [(lambda file: os.truncate(file, 0), "has been cut"), (os.unlink, "has been removed")],
)
def test_so_does_damage_under_a_running_daemon(daemon_with_two_vhosts, damage, place):
    damage(store_of(daemon_with_two_vhosts, "hurt"))
    check_only_one_is_out_of_service(daemon_with_two_vhosts, place)


def test_after_a_fatal_signal_the_next_start_checks_every_store(start_daemon):
    daemon = start_daemon()
    daemon.process.send_signal(signal.SIGBUS)
    daemon.process.wait()
    assert "checking every store in full" in daemon.start().log
    daemon.crash_and_restart()
    assert "checking" not in daemon.log


def test_below_the_mark_only_publishes_are_refused_and_it_recovers_by_itself(
    start_daemon, tmp_path
):
    """The mark is far from the free space on either side, so others may use the disk meanwhile."""
    daemon = start_daemon("--min-free", str(max(1, shutil.disk_usage(tmp_path).free - 400 * MIB)))
    with Wire(daemon.address) as wire:
        wire.queue()
        wire.queue("other")
        wire.fill(3)
        with (tmp_path / "ballast").open("wb") as ballast:
            os.posix_fallocate(ballast.fileno(), 0, 800 * MIB)
        try:
            with refused("RESOURCE_EXHAUSTED", "DISK_LOW") as error:
                wire.fill(1)
            assert "--min-free" in error.text
            stream = wire.publish_stream()
            stream.send(wire.frame(message()))
            assert [(r.reason, r.code) for r in stream.receive().refusals] == [("DISK_LOW", 8)]
            assert len(wire.drain()) == 3
            wire.call("DeleteQueue", name="other")
        finally:
            (tmp_path / "ballast").unlink()

        def taken():
            stream.send(wire.frame(message()))
            return stream.receive().outcomes == [messaging_pb2.OUTCOME_ROUTED]

        wait_until(taken)
        assert wire.stats() == (1, 0, 0)
