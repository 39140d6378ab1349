"""Each function breaks the broker in one way. The simulation must notice."""

from contextlib import suppress

import pytest

from exchanged.engine.commands.consuming import Unsubscribe
from exchanged.engine.local_log import LocalLog
from exchanged.engine.queue_timers import QueueTimers
from exchanged.engine.virtual_host import VirtualHost
from exchanged.errors import Refused
from exchanged.log import compaction
from exchanged.log.checksum import Damaged
from exchanged.log.journal import Journal
from exchanged.log.store import Store
from exchanged.log.table import Table
from exchanged.routing import delayed
from exchanged.state import batch, dead_letters, delayed_batches, runs
from exchanged.state.capacity import QueueCapacity
from exchanged.state.fifo_queue import FifoQueue
from exchanged.state.queue import Queue
from exchanged.state.sequence_set import SequenceSet
from exchanged.state.vhost import State
from exchanged.v1 import event_pb2
from tests.simulation.disk import InjectedError
from tests.simulation.simulation import Failure, simulate


def _snapshot_forgets(field, monkeypatch):
    images = Queue.save

    def forgetful(queue):
        for image in images(queue):
            image.ClearField(field)
            yield image

    monkeypatch.setattr(Queue, "save", forgetful)


def snapshot_forgets_returns(monkeypatch):
    _snapshot_forgets("returns", monkeypatch)


def snapshot_forgets_leases(monkeypatch):
    _snapshot_forgets("leases", monkeypatch)


def snapshot_sees_later_changes(monkeypatch):
    monkeypatch.setattr(FifoQueue, "copy", lambda queue: queue)


def compaction_ignores_unacked(monkeypatch):
    monkeypatch.setattr(Queue, "between", lambda queue, *span: queue.ready_among(list(span)))


def compaction_ignores_delayed(monkeypatch):
    monkeypatch.setattr(compaction, "span", lambda hold: [])


def delay_ends_a_nanosecond_early(monkeypatch):
    delays_of = delayed.delays_of
    monkeypatch.setattr(delayed, "delays_of", lambda each: [max(0, n - 1) for n in delays_of(each)])


def failed_commit_is_confirmed(monkeypatch):
    commit = LocalLog.commit

    async def heedless(*arguments):
        with suppress(InjectedError):
            if waiting := commit(*arguments):
                await waiting

    monkeypatch.setattr(LocalLog, "commit", heedless)


def requeue_loses_its_place(monkeypatch):
    first, settle = SequenceSet.first, Queue.settle
    returned = {}

    def noting(queue, *arguments):
        settle(queue, *arguments)
        returned[queue._ready] = {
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
    apply = State.apply

    def keeping_routes(state, event):
        known = dict(state.publish_routes._by_address)
        apply(state, event)
        if event.HasField("bound") or event.HasField("unbound"):
            state.publish_routes._by_address.update(known)

    monkeypatch.setattr(State, "apply", keeping_routes)


def ttl_ends_a_nanosecond_early(monkeypatch):
    ttl_of = batch.ttl_of
    monkeypatch.setattr(batch, "ttl_of", lambda message: max(0, ttl_of(message) - 1))


def queue_ttl_is_slept_through(monkeypatch):
    alarm = QueueTimers._set
    monkeypatch.setattr(
        QueueTimers, "_set", lambda to, at, due: at[0] == "ttl" or alarm(to, at, due)
    )


def expired_messages_go_out_while_behind(monkeypatch):
    monkeypatch.setattr(QueueTimers, "is_behind", lambda *_: False)


def queue_goes_with_its_dead_letters(monkeypatch):
    monkeypatch.setattr(QueueTimers, "owes_dead_letters", lambda *_: False)


def dead_letter_is_lost(monkeypatch):
    leave = Queue._leave

    def careless(queue, sequences, why):
        leave(queue, sequences, None if why == event_pb2.DEATH_DELIVERY_LIMIT else why)

    monkeypatch.setattr(Queue, "_leave", careless)


def cycle_goes_round_again(monkeypatch):
    cycle = dead_letters.cycle
    monkeypatch.setattr(dead_letters, "cycle", lambda r: set() if len(r.deaths) == 1 else cycle(r))


def full_queue_takes_a_whole_batch(monkeypatch):
    take = QueueCapacity.take

    def forgetful(room, queues, message):
        room._levels.clear()
        return take(room, queues, message)

    monkeypatch.setattr(QueueCapacity, "take", forgetful)


def cancel_leaves_the_hold(monkeypatch):
    reschedule = delayed_batches.reschedule
    monkeypatch.setattr(
        delayed_batches, "reschedule", lambda *arguments: arguments[2] and reschedule(*arguments)
    )


def key_is_forgotten_within_a_turn(monkeypatch):
    seen = VirtualHost.seen_keys

    def stored_only(vhost, digests):
        vhost.turn.keys.clear()
        return seen(vhost, digests)

    monkeypatch.setattr(VirtualHost, "seen_keys", stored_only)


def ids_outlast_their_holds(monkeypatch):
    delete = Table.delete
    monkeypatch.setattr(Table, "delete", lambda t, key: t.name == "ids" or delete(t, key))


def power_cut_flags_nothing(monkeypatch):
    monkeypatch.setattr(VirtualHost, "_flag_lost_deliveries", lambda vhost: None)


def crash_is_taken_for_a_power_cut(monkeypatch):
    monkeypatch.setattr(Journal, "cache_identity", lambda journal: None)


def more_goes_out_unsynced_than_is_flagged(monkeypatch):
    committed = VirtualHost.committed

    def uncounted(vhost, turn, now):
        committed(vhost, turn, now)
        vhost._unsynced_deliveries = -1000

    monkeypatch.setattr(VirtualHost, "committed", uncounted)


def end_of_a_stream_vouches_without_a_sync(monkeypatch):
    monkeypatch.setattr(Unsubscribe, "vouches", False)


def journal_is_never_synced(monkeypatch):
    monkeypatch.setattr(Store, "sync_journal", lambda store: None)


# Each with a seed that finds it soon. If that one no longer does, the search goes on from it.
PLANTS = {
    snapshot_forgets_returns: 1,
    snapshot_forgets_leases: 3,
    snapshot_sees_later_changes: 0,
    compaction_ignores_unacked: 2,
    compaction_ignores_delayed: 3,
    delay_ends_a_nanosecond_early: 7,
    failed_commit_is_confirmed: 0,
    requeue_loses_its_place: 1,
    redelivery_is_not_marked: 0,
    routes_outlive_their_bindings: 10,
    ttl_ends_a_nanosecond_early: 0,
    queue_ttl_is_slept_through: 0,
    expired_messages_go_out_while_behind: 10,
    queue_goes_with_its_dead_letters: 7,
    dead_letter_is_lost: 3,
    cycle_goes_round_again: 8,
    full_queue_takes_a_whole_batch: 1,
    cancel_leaves_the_hold: 2,
    key_is_forgotten_within_a_turn: 5,
    ids_outlast_their_holds: 2,
    power_cut_flags_nothing: 0,
    crash_is_taken_for_a_power_cut: 5,
    more_goes_out_unsynced_than_is_flagged: 4,
    end_of_a_stream_vouches_without_a_sync: 6,
    journal_is_never_synced: 0,
}


@pytest.mark.parametrize("plant", PLANTS)
def test_a_planted_bug_is_found_with_its_seed(plant, monkeypatch, caplog):
    plant(monkeypatch)
    with pytest.raises(Failure) as failure:
        for seed in range(PLANTS[plant], 150):
            simulate(seed, steps=60)
    assert f"make simulate ARGS='--seed {seed} --steps 60'" in str(failure.value)
    # A plant that no longer fits the code would fail the run too, but by an exception of its own.
    assert isinstance(failure.value.__cause__, AssertionError | Damaged | Refused)
    assert not [each for each in caplog.records if each.exc_info and each.name != "asyncio"]
