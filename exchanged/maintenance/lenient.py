"""Replays a log that has gaps. When in doubt, it duplicates a message rather than lose it."""

from collections import Counter
from contextlib import suppress
from itertools import count

from exchanged.errors import Refused, quote
from exchanged.log.checksum import Damaged
from exchanged.log.delays import added_by, ended_by
from exchanged.log.table import number_key
from exchanged.log.tables import Tables
from exchanged.state import runs, snapshot, topology
from exchanged.state.events import moved_by, queues_of, routing_of
from exchanged.state.queue import COUNTS_AS_RETURN, GONE, Queue
from exchanged.state.runs import Runs
from exchanged.state.vhost import State
from exchanged.v1 import topology_pb2
from exchanged.v1.event_pb2 import (
    DEATH_REJECTED,
    SETTLEMENT_RECALLED,
    SETTLEMENT_REJECTED,
    Event,
    Pass,
)


class LenientReplay:
    def __init__(self, tables: Tables, name: str) -> None:
        self.state, self.position = _newest_whole_snapshot(tables, name)
        for queue in self.state.queues.values():
            queue.leases.clear()
            queue.settle(queue.unacked.between(), 0, SETTLEMENT_RECALLED, wait=False, lease=0)
            queue.wake(queue.waiting.between(), 0)
        # How many delayed messages each exchange should have, according to the readable records.
        self.held = Counter(self.state.held)
        self.lost_records: Runs = []
        # Sequences that were assigned in lost records.
        self.unplaced: Runs = []
        self.notes: list[str] = []
        for position, record in tables.every_record():
            if position > self.position:
                self.skip_to(position - 1, 0)
                self.position = position
                for event in record.events:
                    try:
                        self._apply(event)
                    except Refused as refusal:
                        self.notes.append(f"a change in record {position} is lost: {refusal}")

    def skip_to(self, position: int, next_sequence: int) -> None:
        """Advances to a position and sequence that the log reached, and notes the gap as lost."""
        if position > self.position:
            runs.extend(self.lost_records, [self.position + 1, position + 1])
            self.position = position
        if next_sequence > self.state.next_sequence:
            runs.extend(self.unplaced, [self.state.next_sequence, next_sequence])
            self.state.next_sequence = next_sequence

    def queue(self, name: str) -> Queue:
        if name not in self.state.queues:
            self.state.apply(Event(queue_declared=topology_pb2.Queue(name=name)))
        return self.state.queues[name]

    def _apply(self, event: Event) -> None:
        state, checked = self.state, None
        if moved := moved_by(event):
            self._move(event, self._named(moved.queue), runs.from_proto(moved.sequences))
        if routed := routing_of(event):
            self._place(routed)
        for sign, batches in ((-1, ended_by(event)), (+1, added_by(event))):
            for batch in batches:
                self.held[batch.exchange] += sign * batch.count
        match event.WhichOneof("kind"):
            case "delays_cleared" if event.delays_cleared in state.held:
                checked = event
                del self.held[event.delays_cleared]
            case "exchange_declared":
                checked = topology.declare_exchange(
                    state, event.exchange_declared, keep_unknown=True
                )
            case "exchange_deleted":
                checked = topology.delete_exchange(state, event.exchange_deleted, False)
                del self.held[event.exchange_deleted]
            case "queue_declared":
                is_new = topology.declare_queue(
                    state, event.queue_declared, keep_unknown=True, our_name=True
                )
                checked = event if is_new else None
            case "queue_deleted":
                checked = topology.delete_queue(state, event.queue_deleted, 0, False, False)
            case "queue_purged":
                checked = topology.purge_queue(state, event.queue_purged)
            case "flagged" if event.flagged.queue in state.queues:
                checked = event
            case "bound":
                checked = topology.bind(state, event.bound)
            case "unbound":
                checked = topology.unbind(state, event.unbound)
        if checked:
            state.apply(checked)

    def _place(self, routed: Pass) -> None:
        if routed.first_sequence < self.state.next_sequence:
            return
        if not routed.count and not self.lost_records:
            # The log skipped these sequences on purpose, so no messages are lost.
            self.state.next_sequence = routed.first_sequence
        self.skip_to(0, routed.first_sequence)
        self.state.next_sequence += routed.count
        for queue_slice in routed.queued:
            for name in queues_of(queue_slice):
                self._named(name).add(runs.from_proto(queue_slice.sequences), 0)
        for name in (name for expiry in routed.expiries for name in expiry.queues):
            self.queue(name).has_own_ttls = True

    def _move(self, event: Event, queue: Queue, named: Runs) -> None:
        """Applies an event to a queue, whose messages are all ready or pending dead letters."""
        kind, how = event.WhichOneof("kind"), event.settled.how
        present = queue.ready_among(named)
        if kind == "delivered":
            queue.mark_delivered(named)
            self.state.last_lease = max(self.state.last_lease, event.delivered.lease)
        elif how in COUNTS_AS_RETURN:
            queue.returns.count_one_more(present)
        elif how in GONE or kind in ("dropped", "redriven", "dead_lettered"):
            why = DEATH_REJECTED if how == SETTLEMENT_REJECTED else event.dropped.why
            queue.remove(present, 0, why)
        for cause, pending in (
            list(queue.pending_dead_letters.items()) if kind == "dead_lettered" else ()
        ):
            queue.remove_dead_letters(pending.within(named), cause)

    def _named(self, name: str) -> Queue:
        if name not in self.state.queues:
            self.notes.append(f"the declaration of queue {quote(name)} is lost; made anew")
        return self.queue(name)


def _newest_whole_snapshot(tables: Tables, name: str) -> tuple[State, int]:
    positions: list[int] = []
    while keys := tables.snapshots.keys(number_key(positions[-1] + 1 if positions else 0), 1):
        positions.append(int.from_bytes(keys[0][:8]))
    for position in reversed(positions):
        state = State(name)
        with suppress(Damaged, LookupError):
            for number in count():
                snapshot.restore(state, part := tables.part(position, number))
                if part.HasField("end"):
                    return state, position
    return State(name), 0
