"""Replay and compaction do a bounded amount of work in a step, whatever was logged."""

from contextlib import closing
from itertools import pairwise

import pytest

from exchanged.limits import KIB, MIB
from exchanged.log.block import Kind
from exchanged.log.commit import Commit
from exchanged.log.recovery import Replay
from exchanged.log.store import Store
from exchanged.maintenance.verify import check
from exchanged.state import runs, snapshot
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Event, Expiry, Pass, Portion, Record
from exchanged.v1.snapshot_pb2 import History, Mark, Snapshot
from exchanged.v1.topology_pb2 import Queue
from tests import sample
from tests.rig import MS
from tests.wire import message

NAMES = [f"q{number}" for number in range(6000)]
DECLARED = [Event(queue_declared=Queue(name=name)) for name in NAMES]
SOME = runs.to_proto([1, 3, 4, 5])


def published(*queued):
    expiries = [Expiry(due=1, sequences=SOME, queues=NAMES[:2])]
    return Event(published=Pass(first_sequence=1, count=4, queued=queued, expiries=expiries))


FANOUT = published(Portion(queue=NAMES[0], other_queues=NAMES[1:], sequences=SOME))
FANOUT_OF_FORMAT_1 = published(*(Portion(queue=name, sequences=SOME) for name in NAMES))


def applied(events):
    state = State("/")
    for event in events:
        state.apply(event)
    return state


def most_queues_changed_in_a_step(store, expected):
    """Queues are first declared, and then filled."""
    replay = Replay(store, "/")
    queues = replay.state.queues
    progress = [len(queues) + sum(map(bool, map(len, queues.values()))) for _ in replay.steps()]
    assert snapshot.differences(replay.state, expected) == []
    assert progress[-1] == 2 * len(NAMES)
    return max(after - before for before, after in pairwise([0, *progress]))


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path, "/", create=True, sync=False)) as made:
        yield made


@pytest.mark.parametrize("fanout", [FANOUT, FANOUT_OF_FORMAT_1], ids=["shared", "separate"])
def test_a_large_record_and_a_large_event_are_replayed_in_small_steps(store, fanout):
    events = [*DECLARED, fanout]
    store.append(Commit(Record(events=events), position=1))
    assert most_queues_changed_in_a_step(store, applied(events)) < 2000


def test_a_large_part_of_a_snapshot_is_loaded_in_small_steps(store):
    state, mark = applied([*DECLARED, FANOUT]), Mark(position=1, next_sequence=5)
    (part,) = snapshot.capture(state, mark, 1 << 40)
    with store.write() as tables:
        tables.save_part(1, 0, part)
        tables.save_history(History(snapshots=[Snapshot(mark=mark, parts=1)]))
    assert most_queues_changed_in_a_step(store, state) < 300


def test_each_deletion_ends_a_step_since_its_size_does_not_show_its_cost(store):
    events = [*DECLARED[:5], *(Event(queue_deleted=name) for name in NAMES[:5])]
    store.append(Commit(Record(events=events), position=1))
    replay = Replay(store, "/")
    assert [len(replay.state.queues) for _ in replay.steps()] == [4, 3, 2, 1, 0]


def test_links_to_large_messages_become_entries_a_few_at_a_time(rig):
    rig.queue()
    rig.exchange("later", "x-delayed-message", {"x-delayed-type": "fanout"})
    rig.bind("later", queue="q")
    bodies = [bytes([number]) * 200 * KIB for number in range(20)]
    rig.publish(*(message("later", body=body, headers={"x-delay": 5}) for body in bodies))
    rig.run(10)

    def links():
        with rig.store.read() as tables:
            blocks = (each for each in tables.messages.scan() if each.kind == Kind.LINKS)
            return sum(runs.count(each.sequences) for each in blocks)

    left = [links()]
    while left[-1]:
        assert len(left) < 200
        # A restart after each turn that resolved some shows that every state between is whole.
        if len(left) == 1 or left[-1] < left[-2]:
            rig.store.close()
            assert check(rig.path, "/") == []
            rig.restart(retain_ns=MS, step_bytes=MIB // 2, tail_bytes=1)
        rig.now += 10_000 * MS
        rig.turn()
        left.append(links())
    assert left[0] == len(bodies)
    assert max(before - after for before, after in pairwise(left)) <= 4
    rig.store.close()
    assert sample.contents(rig.path)["q"] == bodies
