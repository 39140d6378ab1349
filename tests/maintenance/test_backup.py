import itertools

import pytest

from exchanged.v1 import admin_pb2, admin_pb2_grpc
from tests.harness import Daemon
from tests.wire import Wire, message


def test_a_backup_is_of_one_moment_while_the_daemon_works_on(start_daemon, exchanged, tmp_path):
    daemon = start_daemon("--retain-bytes", "0")
    with Wire(daemon.address) as wire, Wire(daemon.address, "v") as other:
        other.call("DeclareVhost", name="v")
        other.exchange("e", "x-delayed-message", {"x-delayed-type": "fanout"})
        other.publish(message("e", headers={"x-delay": 10**8}))
        wire.queue()
        sent = [bytes([n]) * 2**20 for n in range(50)]
        wire.publish(*(message(body=body) for body in sent))
        pieces = admin_pb2_grpc.AdminServiceStub(wire.channel).Backup(admin_pb2.BackupRequest())
        first = [next(pieces), next(pieces)]
        wire.drain()
        wire.publish(*[message(body=bytes(2**20))] * 50)
        with (tmp_path / "backup").open("wb") as file:
            file.writelines(piece.data for piece in itertools.chain(first, pieces))

    restored = Daemon(tmp_path / "restored")
    exchanged("restore", tmp_path / "backup", "--data-dir", restored.data_dir)
    try:
        with Wire(restored.start().address) as wire:
            assert [d.message.body for d in wire.drain()] == sent
            assert wire.call("GetExchange", vhost="v", name="e").stats.delayed == 1
    finally:
        restored.kill()


@pytest.fixture
def backup(daemon, wire, exchanged, tmp_path):
    wire.queue()
    wire.fill(100)
    exchanged("backup", tmp_path / "file", "--vhost", wire.vhost, "--server", daemon.address)
    return tmp_path / "file"


def test_one_virtual_host_is_restored_but_never_over_data(backup, exchanged, tmp_path, vhost):
    restore = ["restore", backup, "--data-dir", tmp_path / "new"]
    assert exchanged(*restore) == f'virtual host "{vhost}": restored\n'
    assert "not empty" in exchanged(*restore, code=1)
    exchanged("verify", "--data-dir", tmp_path / "new")
    assert backup.stat().st_mode & 0o077 == 0


def test_a_damaged_backup_leaves_nothing_behind(backup, exchanged, tmp_path):
    whole = backup.read_bytes()
    for content, words in [
        (b"", "not a backup"),
        (whole[:-15], "cut short"),
        (whole[:1000], "cut short"),
        (whole[:1000] + bytes([whole[1000] ^ 1]) + whole[1001:], "checksum"),
    ]:
        backup.write_bytes(content)
        assert words in exchanged("restore", backup, "--data-dir", tmp_path / "new", code=1)
        assert not list((tmp_path / "new").iterdir())


def test_a_failed_backup_spares_the_file_that_was_there(backup, daemon, exchanged, tmp_path):
    before = backup.read_bytes()
    server = ["--server", daemon.address]
    assert "no virtual host" in exchanged("backup", backup, "--vhost", "typo", *server, code=1)
    assert "cannot write" in exchanged("backup", tmp_path / "no/dir", *server, code=1)
    assert (list(tmp_path.iterdir()), backup.read_bytes()) == ([backup], before)
