"""A single daemon's data goes from the release of format 1 to this version, and never back."""

import lzma
import shutil
import time
from contextlib import ExitStack, closing

from exchanged.client import Client
from exchanged.log.checksum import FORMAT
from exchanged.log.directory import Catalog
from exchanged.log.recovery import Replay, finish
from exchanged.log.store import Store
from exchanged.maintenance.restore import restore
from exchanged.maintenance.verify import check
from exchanged.state import runs
from exchanged.v1.messaging_pb2 import ConsumeRequest, Settle
from tests import sample
from tests.fixtures import write
from tests.harness import ROOT, wait_until
from tests.interop.format_1_release import REFUSAL
from tests.log.upgrading import files_in, states_left_by_kills, store_in, unpack, upgrade
from tests.rig import Rig
from tests.wire import Wire, message

HOUR_NS = 3600 * 10**9


def test_after_a_kill_at_any_point_the_release_opens_it_whole_or_refuses_it(release, tmp_path):
    answers = []
    for directory in states_left_by_kills(tmp_path):
        is_upgraded = Catalog.read(directory).format == FORMAT
        said = release.run("verify", "--data-dir", directory, code=int(is_upgraded))
        assert (REFUSAL if is_upgraded else ": whole") in said
        assert "damaged" not in said
        answers.append(is_upgraded)
    assert set(answers) == {False, True}


def test_each_command_of_the_release_refuses_an_upgraded_directory(release, tmp_path):
    upgrade(directory := unpack(tmp_path))
    before = files_in(directory)
    loopback = "--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"
    repair = "repair", "--into", tmp_path / "new"
    for command in (("serve", *loopback, "--amqp-listen", "127.0.0.1:0"), ("compact",), repair):
        assert REFUSAL in release.run(*command, "--data-dir", directory, code=1)
    assert files_in(directory) == before
    (directory / "catalog.json").unlink()
    assert REFUSAL in release.run(*repair, "--data-dir", directory, code=1)


def test_the_release_refuses_an_upgraded_store_in_a_directory_of_its_own(release, tmp_path):
    upgrade(upgraded := unpack(tmp_path / "upgraded"))
    daemon = release.daemon(tmp_path)
    shutil.copytree(store_in(upgraded), store_in(unpack(tmp_path)), dirs_exist_ok=True)
    before = files_in(store_in(daemon.data_dir))
    try:
        assert REFUSAL in daemon.start().log
        assert daemon.metric("exchanged_vhost_up") == 0
    finally:
        daemon.kill()
    for command in (("compact",), ("repair", "--into", tmp_path / "new")):
        assert REFUSAL in release.run(*command, "--data-dir", daemon.data_dir, code=1)
    assert files_in(store_in(daemon.data_dir)) == before


def test_a_backup_goes_from_the_release_to_this_version_but_not_back(release, tmp_path):
    daemon = release.daemon(tmp_path)
    try:
        with Wire(daemon.start().address) as wire:
            wire.queue()
            wire.fill(3)
        release.run("backup", tmp_path / "old", "--server", daemon.address)
        daemon.kill()
        daemon.root = ROOT
        assert f"from store format 1 to {FORMAT}" in daemon.start().log
        with Client(daemon.address) as client:
            client.backup(tmp_path / "new")
    finally:
        daemon.kill()
    said = release.run("restore", tmp_path / "new", "--data-dir", tmp_path / "refused", code=1)
    assert REFUSAL in said
    assert files_in(tmp_path / "refused") == {}
    for name in ("old", "new"):
        with (tmp_path / name).open("rb") as file:
            restore(file, restored := tmp_path / f"from-{name}", lambda _: None)
        assert sample.contents(store_in(restored)) == {"q": [b"0", b"1", b"2"]}


def test_the_ttls_and_requeue_afters_of_the_release_fire_on_time(release, tmp_path):
    daemon, began = release.daemon(tmp_path), time.time_ns()
    try:
        with Wire(daemon.start().address) as wire:
            for name in ("a", "b", "paused"):
                wire.queue(name)
            # Each is behind a message without a TTL, so only the index can find it.
            wire.publish(message("", "a"), message("", "b"))
            for name, hours in (("b", 3), ("a", 1), ("a", 5)):
                wire.publish(message("", name, ttl={"seconds": hours * 3600}))
            sequences, consumer = wire.fill(2, "paused"), wire.consume("paused")
            consumer.take(2)
            for sequence, hours in zip(sequences, (4, 2), strict=True):
                settle = Settle(requeue=[sequence], requeue_after={"seconds": hours * 3600})
                consumer.send(ConsumeRequest(settle=settle))
            wait_until(lambda: wire.stats("paused")[1] == 0)
            consumer.finish()
    finally:
        daemon.kill()
    ended = time.time_ns()
    rig = Rig(path := store_in(daemon.data_dir))

    def counts_at(now):
        rig.now = now
        rig.run()
        finish((replay := Replay(rig.store, "/")).steps())
        a, b, paused = (replay.state.queues[name] for name in ("a", "b", "paused"))
        return len(a), len(b), runs.count(paused.waiting.between())

    with ExitStack() as stack:
        stack.callback(lambda: rig.store.close())
        rig.now = ended
        # The rows of the two formats are mixed from here on.
        rig.publish(message("", "b", ttl={"seconds": 6 * 3600}))
        expected = [(3, 3, 2), (2, 3, 2), (2, 3, 1), (2, 2, 1), (2, 2, 0), (1, 2, 0), (1, 1, 0)]
        for hours in range(1, 7):
            assert counts_at(began + hours * HOUR_NS - 1) == expected[hours - 1]
            assert counts_at(ended + hours * HOUR_NS) == expected[hours]
            if hours % 2:
                rig.restart()
        with rig.store.read() as tables:
            assert list(tables.deadlines) == []
    assert check(path, "/") == []


def test_the_fixtures_of_the_current_format_can_be_written(monkeypatch, tmp_path):
    monkeypatch.setattr(write, "__file__", str(tmp_path / "write.py"))
    monkeypatch.setattr(write.record, "read", lambda _: [])
    write.main()
    name = tmp_path / f"format-{FORMAT}"
    shutil.unpack_archive(name.with_suffix(".tar.xz"), tmp_path)
    (tmp_path / "backup").write_bytes(lzma.decompress(name.with_suffix(".backup.xz").read_bytes()))
    with (tmp_path / "backup").open("rb") as file:
        restore(file, tmp_path / "restored", lambda _: None)
    assert Catalog.read(tmp_path / "data").format == FORMAT
    with closing(Store(store_in(tmp_path / "data"), "/", read_only=True)) as store:
        assert store.format == FORMAT
    assert sample.contents(store.path) == sample.contents(store_in(tmp_path / "restored"))
    dump = lzma.decompress(name.with_suffix(".sql.xz").read_bytes()).decode()
    assert f"(format, secret) FROM stdin;\n{FORMAT}\t" in dump
