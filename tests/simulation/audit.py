"""Looks inside the broker between turns, so that a fault shows at the step that made it."""

from collections import Counter

from exchanged.history import entries, reach
from exchanged.log.recovery import Replay
from exchanged.state import runs
from exchanged.state.events import routing_of
from exchanged.state.snapshot import differences
from tests.simulation import translation


def compare_with_replay(state, replayed):
    assert not (found := differences(state, replayed)), f"live and full replay: {found}"


def compare_with_recovery(vhost):
    recovery = Replay(vhost.store, vhost.state.name)
    list(recovery.steps())
    found = differences(vhost.state, recovery.state)
    assert not found, f"live and snapshot plus tail: {found}"


def compare_with_model(state, model):
    live = {
        name: (
            [
                list(runs.each(queue.upcoming(len(queue)))),
                *map(_members, (queue.unacked, queue.waiting)),
            ],
            sorted(each for part in queue.pending_dead_letters.values() for each in _members(part)),
            {n: (until, set(runs.each(held))) for n, (until, held) in queue.leases.items()},
        )
        for name, queue in state.queues.items()
    }
    wanted = {
        name: ([sorted(q.ready), sorted(q.out), sorted(q.waiting)], sorted(q.dying), q.leases)
        for name, q in model.queues.items()
    }
    assert live == wanted, f"ready, unacked, waiting, dying and leased are {live}, not {wanted}"
    held = Counter(delay.exchange for delay in model.passes.delays)
    assert Counter(state.held) == held, f"the exchanges hold {state.held}, not {held}"
    assert state.next_sequence == model.passes.next_sequence, "sequences were used for no reason"


def _members(sequence_set):
    return list(runs.each(sequence_set.between()))


def read_live_messages(store, model):
    """A purge or a delete could otherwise hide that compaction had dropped one."""
    with store.read() as tables:
        for delivery in model.passes.live():
            stored = tables.messages.message(delivery.sequence)
            assert delivery.message.body in stored, f"the body of {delivery} has changed"


def read_history(store, passes):
    """It must tell of every sequence since its base, with the message. Returns how many."""
    with store.read() as tables:
        base = reach.base_of(tables)
        told = [
            entry
            for position, record in tables.records(base.position)
            for event in filter(routing_of, record.events)
            for entry in entries.entries_of(position, record.time, event)
        ]
        for entry in told:
            entries.add_message(tables, entry, body=True)
    since = range(base.next_sequence, passes.next_sequence)
    assert [entry.sequence for entry in told] == list(since), f"history does not cover {since}"
    for entry in told:
        message = translation.decode(entry.message) if entry.HasField("message") else None
        got = message, set(entry.queues), set(entry.holders)
        delivery, landing = passes.stored.get(entry.sequence, (None, (set(), set())))
        wanted = delivery and delivery.message, *landing
        assert got == wanted, f"history has {got} for {entry.sequence}, not {wanted}"
    return len(told)


def expect_nothing_left(store, but=()):
    with store.read() as tables:
        rows = {name: len(list(table.scan())) for name, table in tables.named.items()}
    left = {name: n for name, n in rows.items() if n and name not in ("meta", "snapshots", *but)}
    assert not left, f"nothing is live or retained, but these tables have rows: {left}"
