"""What a driver may count on from its log. tests/interop/cluster runs it on the shared log too."""

import asyncio
import random

import pytest

from exchanged.engine.commands.consuming import Get
from exchanged.engine.local_log import LocalLog
from exchanged.errors import Refused
from exchanged.limits import KIB, MIB
from exchanged.log.directory import make_store
from exchanged.log.table import split_key
from tests.log.served import HOUR, Served, picture, rows_of
from tests.rig import MS
from tests.wire import message


def numbered(*numbers, **fields):
    return [message(body=b"%d" % each, **fields) for each in numbers]


def stored(served, *tables):
    """The rows where the log is kept for good."""
    rows = served.home.stored(served)
    return {key: value for key, value in rows.items() if split_key(key)[0] in tables}


def in_the_next_transaction(served, act):
    """`act` runs when all of the commit has been written, and nothing committed."""
    commit = served.log.commit

    def once(store, staged):
        del served.log.commit
        staged.housekeeping = act
        return commit(store, staged)

    served.log.commit = once


def after_the_next_commit(served, act):
    commit = served.log.commit

    async def once(store, staged):
        del served.log.commit
        if waiting := commit(store, staged):
            await waiting
        act(None)

    served.log.commit = once


def fail(_):
    raise OSError("a planned failure")


class LogContract:
    @pytest.fixture
    def served(self, runner, home):
        made = Served(runner, home)
        made.queue()
        made.exchange("later", "x-delayed-message", {"x-delayed-type": "fanout"})
        made.bind("later", queue="q")
        made.run()
        yield made
        made.stop()

    def test_what_is_committed_is_there_after_reopening(self, served):
        served.publish(*numbered(1, 2, 3))
        assert served.bodies(1) == [b"1"]
        before = picture(served.vhost.state)
        served.restart()
        assert picture(served.vhost.state) == before
        assert served.publish(*numbered(4)).first_sequence == 4
        served.restart()
        assert served.bodies() == [b"2", b"3", b"4"]
        served.restart()
        assert served.bodies() == []

    @pytest.mark.parametrize(
        ("when", "lasts"), [(in_the_next_transaction, False), (after_the_next_commit, True)]
    )
    def test_a_failed_commit_confirms_nothing_and_leaves_all_or_nothing(self, served, when, lasts):
        batch = [
            message(body=b"now", idempotency_key="a"),
            message("later", body=b"later", headers={"x-delay": HOUR}, idempotency_key="b"),
        ]
        when(served, fail)
        with pytest.raises(Refused, match="could not commit"):
            served.publish(*batch)
        served.restart()
        for table in ("messages", "delays", "keys"):
            assert bool(stored(served, table)) == lasts, table
        assert len(served.publish(*batch).duplicates) == (2 if lasts else 0)
        served.run(HOUR)
        assert served.bodies() == [b"now", b"later"]

    def test_a_clean_stop_keeps_the_deliveries_that_were_not_synced(self, served):
        served.publish(*numbered(1, 2, 3, 4, 5))
        for _ in range(3):
            served.do(Get("q"))
        assert served.vhost.store.has_unsynced
        served.restart()
        assert [each.redelivered for each in served.take()] == [True] * 3 + [False] * 2

    def test_after_a_failure_every_message_that_was_delivered_says_so(self, served):
        served.publish(*numbered(1, 2, 3, 4, 5))
        for _ in range(3):
            served.do(Get("q"))
        in_the_next_transaction(served, fail)
        with pytest.raises(Refused, match="could not commit"):
            served.publish(*numbered(6))
        served.restart()
        assert [each.redelivered for each in served.take()][:3] == [True] * 3

    def test_a_reader_sees_nothing_of_a_commit_under_way(self, served):
        store, seen = served.vhost.store, []
        before = rows_of(store)
        in_the_next_transaction(served, lambda _: seen.append(rows_of(store)))
        served.publish(*numbered(1, idempotency_key="a"))
        assert seen == [before]
        assert rows_of(store).keys() > before.keys()

    def test_it_reopens_from_a_snapshot_whole_or_half_written(self, served):
        served.restart(tail_bytes=1, step_bytes=1)
        for number in range(5):
            served.queue(f"q{number}")
            served.publish(*numbered(number, key=f"q{number}"))
        before = picture(served.vhost.state)
        assert served.vhost.has_work(served.now)
        served.restart()
        assert picture(served.vhost.state) == before
        served.run()
        assert stored(served, "snapshots")
        served.restart()
        assert served.vhost.housekeeper.mark.position
        assert picture(served.vhost.state) == before
        assert [served.bodies(name=f"q{n}") for n in range(5)] == [[b"%d" % n] for n in range(5)]

    @pytest.mark.parametrize(
        ("config", "wait"),
        [({"retain_ns": HOUR * MS}, HOUR), ({"retain_bytes": 8 * KIB}, 2000)],
        ids=["by age", "by size"],
    )
    def test_retention_removes_the_rows_of_all_but_live_messages(self, served, config, wait):
        served.restart(**config)
        served.queue("slow")
        for number in range(4):
            served.publish(*numbered(number, key="slow"), message(body=b"spent" * 10_000))
            assert len(served.take()) == 1
        for _ in range(3):
            served.run(wait)
        kept = b"".join(stored(served, "messages").values())
        assert b"spent" not in kept
        assert len(stored(served, "log")) < 4
        served.restart()
        assert served.bodies(name="slow") == [b"0", b"1", b"2", b"3"]
        assert served.publish(message()).first_sequence == 9

    def test_each_delay_ends_once_whenever_it_is_reopened(self, served):
        served.publish(
            *(message("later", body=b"%d" % n, headers={"x-delay": n * HOUR}) for n in (2, 1))
        )
        for expected in ([b"1"], [b"2"], []):
            served.restart()
            served.run(HOUR - 1)
            assert served.bodies() == []
            served.run(1)
            served.restart()
            assert served.bodies() == expected
        assert not stored(served, "delays")

    def test_a_key_is_known_after_reopening_until_its_window_ends(self, served):
        served.publish(*numbered(1, idempotency_key="k"))
        served.restart()
        assert served.publish(*numbered(2, idempotency_key="k")).duplicates[0].sequence == 1
        served.run(HOUR)
        assert not stored(served, "keys", "key_times")
        served.restart()
        served.publish(*numbered(3, idempotency_key="k"))
        assert served.bodies() == [b"1", b"3"]

    def test_a_large_body_comes_back_whole_between_small_ones(self, served):
        bodies = [b"before", random.Random(1).randbytes(4 * MIB), b"after"]
        served.publish(*(message(body=each) for each in bodies))
        served.restart()
        is_whole = [body for _ in bodies for body in served.bodies(1)] == bodies
        assert is_whole


class _OwnDisk:
    name = "/"

    def __init__(self, path):
        self.path = make_store(path, self.name)

    async def log(self):
        return LocalLog(self.name, self.path, thorough=True)

    def stored(self, served):
        return rows_of(served.vhost.store)


class TestLocalLog(LogContract):
    @pytest.fixture
    def runner(self):
        with asyncio.Runner() as made:
            yield made

    @pytest.fixture
    def home(self, tmp_path):
        return _OwnDisk(tmp_path / "store")
