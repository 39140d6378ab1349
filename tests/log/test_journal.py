"""The clock stands still in these tests, so no checkpoint comes unless a test asks for one."""

import asyncio
import shutil
from contextlib import closing

import pytest

from exchanged.engine.commands import Sync
from exchanged.engine.commands.consuming import Get
from exchanged.engine.local_log import LocalLog
from exchanged.engine.subscription import Settlement
from exchanged.engine.virtual_host import UNSYNCED_DELIVERIES
from exchanged.log import backup
from exchanged.log.directory import Catalog, building
from exchanged.log.journal import JOURNAL_BYTES, Journal
from exchanged.log.store import Store
from exchanged.maintenance.compact import compact
from exchanged.maintenance.repair import repair
from exchanged.maintenance.verify import check
from exchanged.v1.event_pb2 import SETTLEMENT_ACKED, SETTLEMENT_REQUEUED
from tests.log.served import Served
from tests.wire import message


class Home:
    name = "/"

    def __init__(self, directory):
        self.directory = directory
        self.path = Catalog.read(directory).paths(directory)["/"]

    async def log(self):
        return LocalLog(self.name, self.path, thorough=True)


class Killable(Served):
    def kill(self):
        self.wait(self.driver.cancel())
        self.driver = None

    def move_to(self, directory):
        """A copy is in another cache of the kernel, as the same files are after a reboot."""
        self.home = Home(shutil.copytree(self.home.directory, directory))

    def get(self, holder=None, how=SETTLEMENT_ACKED):
        """Settles what the holder has, and gets the next message, in one turn."""

        async def settle_and_get():
            if holder:
                self.driver.settle([Settlement(holder, how, [self.sequence])])
            return await self.driver.submit(Get("q", holder))

        taker, _ = self.wait(settle_and_get())
        self.sequence = taker._unsent[0][0][0]
        self.driver.next_frame(taker)
        return taker

    def work_off(self, count):
        holder = None
        for _ in range(count):
            holder = self.get(holder)
        return holder


@pytest.fixture
def served(tmp_path):
    with building(tmp_path / "data") as add:
        add("/")
    with asyncio.Runner() as runner:
        made = Killable(runner, Home(tmp_path / "data"))
        made.queue()
        made.run(250)
        yield made
        made.stop()


@pytest.fixture
def syncs(monkeypatch):
    made, sync = [], Journal.sync
    monkeypatch.setattr(Journal, "sync", lambda journal: made.append(sync(journal)))
    return made


WORDS = [b"first", b"second", b"third"]


@pytest.fixture
def killed(served):
    """Its three messages are only in the journal."""
    for word in WORDS:
        served.publish(message(body=word))
    served.kill()
    assert not any(word in (served.home.path / "data.mdb").read_bytes() for word in WORDS)
    return served


def flags(served, name="q"):
    return [each.redelivered for each in served.take(10_000, name)]


def test_a_start_finds_what_is_only_in_the_journal(killed):
    assert check(killed.home.path, "/") == []
    killed.restart()
    assert killed.bodies() == WORDS


def test_so_does_compact(killed):
    compact(killed.home.path, "/", killed.now)
    (killed.home.path / "journal").write_bytes(b"")
    killed.restart()
    assert killed.bodies() == WORDS


def test_so_does_a_backup_which_does_not_see_it_grow(served):
    served.publish(message(body=b"before"))
    with served.vhost.store.long_read() as tables:
        served.publish(message(body=b"after"))
        stored = b"".join(rows.SerializeToString() for rows in backup.rows_of(tables))
    assert (b"before" in stored, b"after" in stored, b"writer" in stored) == (True, False, False)


def test_a_reader_sees_each_record_once_across_a_checkpoint(served):
    def positions():
        with served.driver.reading() as tables:
            return [position for position, _ in tables.every_record()]

    served.publish(message())
    assert served.vhost.store.has_tail
    assert positions() == [1, 2]
    served.run(250)
    assert not served.vhost.store.has_tail
    served.publish(message())
    assert positions() == [1, 2, 3]


def test_frames_from_before_a_checkpoint_are_not_replayed(served):
    for word in (b"old-1", b"old-2", b"old-3"):
        served.publish(message(body=word))
    served.run(250)
    served.publish(message(body=b"new-1"))
    served.kill()
    served.restart()
    assert served.bodies() == [b"old-1", b"old-2", b"old-3", b"new-1"]


def test_the_journal_never_passes_its_size(served):
    for _ in range(80):
        served.publish(message(body=bytes(30_000)))
    assert (served.home.path / "journal").stat().st_size < JOURNAL_BYTES + 1000
    served.kill()
    served.restart()
    assert len(served.bodies()) == 80


def test_if_the_journal_cannot_grow_the_commit_goes_to_lmdb(served, monkeypatch):
    def full(*_):
        raise OSError("no space left")

    monkeypatch.setattr(Journal, "write", full)
    served.publish(message(body=b"kept"))
    served.kill()
    served.restart()
    assert served.bodies() == [b"kept"]


def change_the_second(path):
    file = path / "journal"
    file.write_bytes(file.read_bytes().replace(b"second", b"sexond"))


@pytest.mark.parametrize(
    ("damage", "problem", "saved"),
    [
        (change_the_second, "the log ends at record 2, but had reached 4", [b"first", b"third"]),
        (lambda path: (path / "journal").write_bytes(b""), "but had reached 4", []),
        (lambda path: (path / "journal").unlink(), "journal is missing", []),
        (lambda path: (path / "data.mdb").write_bytes(b""), "data.mdb is empty", WORDS),
    ],
)
def test_damage_is_reported_and_repair_saves_the_whole_frames(
    killed, tmp_path, damage, problem, saved
):
    damage(killed.home.path)
    assert problem in "".join(check(killed.home.path, "/"))
    repair(killed.home.directory, tmp_path / "new", killed.now, lambda _: None)
    killed.home = Home(tmp_path / "new")
    killed.restart()
    assert killed.bodies() == saved


def test_deliveries_and_acks_are_synced_only_now_and_then_and_for_an_answer(served, syncs):
    served.publish(*[message()] * 1000)
    served.run()
    del syncs[:]
    # The first delivery of a queue without unacked messages is synced.
    served.work_off(UNSYNCED_DELIVERIES + 1)
    assert len(syncs) == 1
    holder = served.get()
    assert len(syncs) == 2
    served.get(holder)
    assert len(syncs) == 2
    served.do(Sync())
    served.do(Sync())
    assert len(syncs) == 3


def test_an_unsynced_record_is_not_history_yet(served):
    served.publish(message(), message())
    served.work_off(2)
    with served.driver.reading() as tables:
        assert len(list(tables.every_record())) == served.vhost.housekeeper.mark.position - 1


def test_after_a_kill_the_flag_and_the_returns_are_exact(served):
    served.publish(*[message()] * 10)
    served.get(served.work_off(3), SETTLEMENT_REQUEUED)
    served.kill()
    served.restart()
    seen = [(each.sequence, each.redelivered, each.returns) for each in served.take()]
    assert seen == [(3, True, 1), *((each, False, 0) for each in range(4, 11))]


def test_after_a_power_cut_only_the_head_of_a_consumed_queue_is_flagged(served, tmp_path):
    served.queue("idle")
    served.publish(*[message()] * 1000)
    served.publish(message(key="idle"))
    holder = served.get()
    synced = (served.home.path / "journal").read_bytes()
    for _ in range(UNSYNCED_DELIVERIES):
        holder = served.get(holder)
    served.kill()
    (served.home.path / "journal").write_bytes(synced)
    served.move_to(tmp_path / "rebooted")
    served.restart()
    served.turn()
    # The flags are in the log now, so they outlast whatever follows.
    served.kill()
    served.restart()
    delivered = 1 + UNSYNCED_DELIVERIES
    assert flags(served) == [True] * delivered + [False] * (1000 - delivered)
    assert flags(served, "idle") == [False]
    served.stop()
    assert check(served.home.path, "/") == []


def test_compact_remembers_a_power_cut(served, tmp_path):
    served.publish(message(), message())
    served.get()
    served.kill()
    served.move_to(tmp_path / "rebooted")
    compact(served.home.path, "/", served.now)
    served.restart()
    assert flags(served) == [True, True]


def test_after_a_clean_stop_a_reboot_flags_nothing_and_the_journal_is_void(served, tmp_path):
    served.publish(*[message()] * 5)
    served.work_off(3)
    served.stop()
    served.move_to(tmp_path / "rebooted")
    (served.home.path / "journal").unlink()
    with closing(Store(served.home.path, "/", read_only=True)) as store:
        assert not store.has_tail
    served.restart()
    assert flags(served) == [True, False, False]
