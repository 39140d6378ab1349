"""Looks inside the broker between turns, so that a fault shows at the step that made it."""

from collections import Counter

from exchanged.log.recovery import Replay
from exchanged.state import runs
from exchanged.state.snapshot import differences


def compare_with_replay(state, replayed):
    assert not (found := differences(state, replayed)), f"live and full replay: {found}"


def compare_with_recovery(machine):
    recovery = Replay(machine.store, machine.state.name)
    list(recovery.steps())
    found = differences(machine.state, recovery.state)
    assert not found, f"live and snapshot plus tail: {found}"


def compare_with_model(state, model):
    live = {
        name: [list(runs.each(part.between())) for part in (queue.ready, queue.unacked)]
        for name, queue in state.queues.items()
    }
    wanted = {name: [sorted(q.ready), sorted(q.out)] for name, q in model.queues.items()}
    assert live == wanted, f"ready and unacked are {live}, not {wanted}"
    held = Counter(delay.exchange for delay in model.delays)
    assert Counter(state.held) == held, f"the exchanges hold {state.held}, not {held}"


def read_live_messages(store, model):
    """A purge or a delete could otherwise hide that compaction had dropped one."""
    live = [delay.delivery for delay in model.delays]
    for queue in model.queues.values():
        live += [*queue.ready.values(), *queue.out.values()]
    with store.read() as tables:
        for delivery in live:
            stored = tables.messages.message(delivery.sequence)
            assert delivery.message.body in stored, f"the body of {delivery} has changed"


def expect_nothing_left(store):
    with store.read() as tables:
        rows = {name: len(list(table.scan())) for name, table in tables.named.items()}
    left = {name: rows[name] for name in ("log", "messages", "delays", "pins") if rows[name]}
    assert not left, f"nothing is live or retained, but these tables have rows: {left}"
