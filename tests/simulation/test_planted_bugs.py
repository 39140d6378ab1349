"""Each function breaks the broker in one way. The simulation must notice."""

from contextlib import suppress

import pytest

from exchanged.engine.driver import Driver
from exchanged.engine.lifecycle import Lifecycle
from exchanged.engine.machine import Machine
from exchanged.errors import Refused
from exchanged.log import compaction
from exchanged.log.seal import Damaged
from exchanged.log.table import Table
from exchanged.routing import walk
from exchanged.state import batch, dead_letters, holds, runs, snapshot
from exchanged.state.queue import Queue
from exchanged.state.room import Room
from exchanged.state.sequence_set import SequenceSet
from exchanged.v1 import event_pb2
from tests.simulation.disk import InjectedError
from tests.simulation.simulation import Failure, simulate


def _snapshot_forgets(field, monkeypatch):
    images = snapshot._images

    def forgetful(queue):
        for image in images(queue):
            image.ClearField(field)
            yield image

    monkeypatch.setattr(snapshot, "_images", forgetful)


def snapshot_forgets_returns(monkeypatch):
    _snapshot_forgets("returns", monkeypatch)


def snapshot_forgets_leases(monkeypatch):
    _snapshot_forgets("leases", monkeypatch)


def snapshot_sees_later_changes(monkeypatch):
    monkeypatch.setattr(Queue, "copy", lambda queue: queue)


def compaction_ignores_unacked(monkeypatch):
    monkeypatch.setattr(Queue, "between", lambda queue, *span: queue.ready.between(*span))


def compaction_ignores_delayed(monkeypatch):
    monkeypatch.setattr(compaction, "span", lambda hold: [])


def delay_ends_a_nanosecond_early(monkeypatch):
    delay_of = walk.delay_of
    monkeypatch.setattr(walk, "delay_of", lambda message: max(0, delay_of(message) - 1))


def failed_commit_is_confirmed(monkeypatch):
    commit = Driver._commit

    async def heedless(*arguments):
        with suppress(InjectedError):
            await commit(*arguments)

    monkeypatch.setattr(Driver, "_commit", heedless)


def requeue_loses_its_place(monkeypatch):
    first, settle = SequenceSet.first, Queue.settle
    returned = {}

    def noting(queue, *arguments):
        settle(queue, *arguments)
        returned[queue.ready] = {
            n for part in queue.returns.values() for n in runs.each(part.between())
        }

    def returned_last(ready, size, start=0):
        behind = returned.get(ready, ())
        every = runs.each(first(ready, len(ready), start))
        return runs.of(sorted(every, key=lambda sequence: sequence in behind)[:size])

    monkeypatch.setattr(Queue, "settle", noting)
    monkeypatch.setattr(SequenceSet, "first", returned_last)


def redelivery_is_not_marked(monkeypatch):
    monkeypatch.setattr(Queue, "redeliveries", lambda queue, sequences: {})


def routes_outlive_their_bindings(monkeypatch):
    monkeypatch.setattr(walk.Routes, "forget", lambda routes: None)


def ttl_ends_a_nanosecond_early(monkeypatch):
    ttl_of = batch.ttl_of
    monkeypatch.setattr(batch, "ttl_of", lambda message: max(0, ttl_of(message) - 1))


def queue_ttl_is_slept_through(monkeypatch):
    alarm = Lifecycle._set
    monkeypatch.setattr(Lifecycle, "_set", lambda to, at, due: at[0] == "ttl" or alarm(to, at, due))


def dead_letter_is_lost(monkeypatch):
    leave = Queue._leave

    def careless(queue, sequences, why):
        leave(queue, sequences, None if why == event_pb2.DEATH_DELIVERY_LIMIT else why)

    monkeypatch.setattr(Queue, "_leave", careless)


def cycle_goes_round_again(monkeypatch):
    cycle = dead_letters.cycle
    monkeypatch.setattr(dead_letters, "cycle", lambda m: set() if _died_once(m) else cycle(m))


def _died_once(message):
    deaths = dead_letters._deaths(message)
    return sum(death.fields["count"].int_value for death in deaths) == 1


def full_queue_takes_a_whole_batch(monkeypatch):
    take = Room.take

    def forgetful(room, queues, message):
        room._levels.clear()
        return take(room, queues, message)

    monkeypatch.setattr(Room, "take", forgetful)


def cancel_leaves_the_hold(monkeypatch):
    rehold = holds.rehold
    monkeypatch.setattr(holds, "rehold", lambda *arguments: arguments[2] and rehold(*arguments))


def key_is_forgotten_within_a_turn(monkeypatch):
    seen = Machine.seen

    def stored_only(machine, turn, digest):
        turn.keys.clear()
        return seen(machine, turn, digest)

    monkeypatch.setattr(Machine, "seen", stored_only)


def ids_outlast_their_holds(monkeypatch):
    delete = Table.delete
    monkeypatch.setattr(Table, "delete", lambda t, key: t.name == "ids" or delete(t, key))


@pytest.mark.parametrize(
    "plant",
    [
        snapshot_forgets_returns,
        snapshot_sees_later_changes,
        compaction_ignores_unacked,
        compaction_ignores_delayed,
        delay_ends_a_nanosecond_early,
        failed_commit_is_confirmed,
        requeue_loses_its_place,
        redelivery_is_not_marked,
        routes_outlive_their_bindings,
        snapshot_forgets_leases,
        ttl_ends_a_nanosecond_early,
        queue_ttl_is_slept_through,
        dead_letter_is_lost,
        cycle_goes_round_again,
        full_queue_takes_a_whole_batch,
        cancel_leaves_the_hold,
        key_is_forgotten_within_a_turn,
        ids_outlast_their_holds,
    ],
)
def test_a_planted_bug_is_found_with_its_seed(plant, monkeypatch, caplog):
    plant(monkeypatch)
    with pytest.raises(Failure) as failure:
        for seed in range(20):
            simulate(seed, steps=250)
    assert f"make simulate ARGS='--seed {seed} --steps 250'" in str(failure.value)
    # A plant that no longer fits the code would fail the run too, but by an exception of its own.
    assert isinstance(failure.value.__cause__, AssertionError | Damaged | Refused)
    assert not [each for each in caplog.records if each.exc_info and each.name != "asyncio"]
