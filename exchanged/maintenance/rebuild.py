"""Turns a store of salvaged rows into a valid one, with a snapshot of the readable live data."""

from collections import Counter, defaultdict
from itertools import islice

from exchanged import limits
from exchanged.errors import quote
from exchanged.log.block import Kind
from exchanged.log.deadlines import Deadline
from exchanged.log.delays import added_by, ended_by
from exchanged.log.store import Store
from exchanged.log.tables import Tables
from exchanged.maintenance.lenient import LenientReplay
from exchanged.maintenance.verify import batch_key
from exchanged.state import runs, snapshot
from exchanged.state.batch import ttl_of
from exchanged.state.capacity import body_size
from exchanged.state.delayed_batches import parts, span
from exchanged.state.runs import Runs
from exchanged.state.sequence_set import SequenceSet
from exchanged.v1.event_pb2 import Expiry, Hold
from exchanged.v1.message_pb2 import Message
from exchanged.v1.snapshot_pb2 import History, Mark, Snapshot

RECOVERED = "exchanged.recovered"


class Rebuild:
    """The constructor rebuilds the store. `losses` then lists what was lost or changed."""

    def __init__(self, store: Store, name: str, reached: Mark, now: int) -> None:
        self._readable = _readable_messages(store)
        with store.write() as tables:
            replay = self._replay = LenientReplay(tables, name)
            replay.skip_to(reached.position, max([reached.next_sequence, *self._readable[-1:]]))
            self._state = replay.state
            self.losses = replay.notes
            if replay.lost_records:
                self.losses.append(
                    f"lost records of the log: {runs.show(replay.lost_records)}. What they "
                    "declared or bound is missing, and what they settled will be delivered again"
                )
            self._unplaced = set(runs.each(runs.common(replay.unplaced, self._readable)))
            self._lose("messages of lost records", runs.without(replay.unplaced, self._readable))
            pending = _pending_batches(tables)
            for table in ("log", "snapshots", "delays", "pins", "ids", "deadlines"):
                tables.named[table].clear()
            self._mend_queues(tables)
            self._mend_delays(tables, pending)
            self._mend_deadlines(tables)
            self._gather_unplaced()
            self._save(tables, now)
        if not self.losses:
            self.losses.append("every queued and delayed message is saved")
        self.losses.append("settled history is not carried over")

    def _lose(self, owner: str, sequences: Runs) -> None:
        if sequences:
            self.losses.append(
                f"{owner}: {runs.count(sequences)} lost, with the sequences {runs.show(sequences)}"
            )

    def _mend_queues(self, tables: Tables) -> None:
        for name, queue in self._state.queues.items():
            lost = runs.without(queue.between(0, self._state.next_sequence), self._readable)
            queue.remove(queue.ready_among(lost), 0, None)
            for why, members in list(queue.pending_dead_letters.items()):
                queue.remove_dead_letters(members.within(lost), why)
            self._lose(f"messages of queue {quote(name)}", lost)
            if self._replay.lost_records:
                queue.mark_delivered([0, self._state.next_sequence])
            if queue.settings.max_bytes is not None:
                messages = map(tables.messages.message, runs.each(queue.upcoming(len(queue))))
                queue.ready_bytes = sum(map(body_size, messages))

    def _mend_delays(self, tables: Tables, pending: list[Hold]) -> None:
        held, epochs = self._state.held, self._state.epochs
        held.update(dict.fromkeys(held, 0))
        # Stale copies of a delayed batch may overlap the current one. A message that is in several
        # keeps the latest of their due times.
        taken: defaultdict[str, SequenceSet] = defaultdict(SequenceSet)
        for batch in sorted(pending, key=lambda batch: -batch.due):
            kept = runs.common(span(batch), self._readable)
            if batch.exchange not in held:
                self._unplaced.update(runs.each(kept) if self._replay.lost_records else ())
            elif batch.first_sequence >= epochs[batch.exchange]:
                batch.epoch = epochs[batch.exchange]
                kept = runs.toggle(kept, taken[batch.exchange].within(kept))
                taken[batch.exchange].add(kept)
                held[batch.exchange] += runs.count(kept)
                self._unplaced.difference_update(runs.each(kept))
                for part in parts(batch, kept, batch.due):
                    tables.delays.add(part)
        for exchange, count in (self._replay.held - Counter(held)).items():
            if exchange in held:
                self.losses.append(f"delayed messages of exchange {quote(exchange)}: {count} lost")

    def _mend_deadlines(self, tables: Tables) -> None:
        """Rebuilds the expiry index from the messages' own TTLs."""
        queues_of: defaultdict[int, list[str]] = defaultdict(list)
        for name, queue in self._state.queues.items():
            for sequence in runs.each(queue.upcoming(len(queue)) if queue.has_own_ttls else []):
                queues_of[sequence].append(name)
        for sequence, queues in queues_of.items():
            if (message := Message.FromString(tables.messages.message(sequence))).HasField("ttl"):
                due = tables.messages.block(sequence).time + ttl_of(message)
                expiry = Expiry(
                    due=due, sequences=runs.to_proto(runs.of([sequence])), queues=queues
                )
                tables.deadlines.add(Deadline(False, expiry))

    def _gather_unplaced(self) -> None:
        if self._unplaced:
            queue = self._replay.queue(RECOVERED)
            unplaced = runs.of(self._unplaced)
            queue.add(runs.without(unplaced, queue.ready_among(unplaced)), 0)
            queue.mark_delivered([0, self._state.next_sequence])
            self.losses.append(
                f"messages whose queue or delay is not known: {len(self._unplaced)}, now in the "
                f"queue {quote(RECOVERED)}"
            )

    def _save(self, tables: Tables, now: int) -> None:
        position, next_sequence = self._replay.position + 1, self._state.next_sequence
        saved = Snapshot(mark=Mark(position=position, time=now, next_sequence=next_sequence))
        for part in snapshot.capture(self._state, saved.mark, limits.MIB):
            saved.size += tables.save_part(position, saved.parts, part)
            saved.parts += 1
        tables.save_history(History(snapshots=[saved], swept_below=next_sequence))


def _readable_messages(store: Store) -> Runs:
    """Returns the sequences of the readable messages.

    It also replaces links with copies of the messages that they point to, and trims old copies of
    blocks so that none overlap.
    """
    readable: Runs = []
    after = 0
    while True:
        with store.write() as tables:
            if not (blocks := list(islice(tables.messages.scan(after + 1), 256))):
                return readable
            for block in blocks:
                kept = runs.between(block.sequences, after + 1, block.last + 1)
                if block.kind == Kind.LINKS:
                    sound = (s for s in runs.each(kept) if _has(readable, block.origin(s)))
                    kept = runs.of(list(sound))
                if block.kind == Kind.LINKS or kept != block.sequences:
                    tables.messages.thin(block, kept)
                runs.extend(readable, kept)
                after = block.last
            for last, kind in tables.messages.blocks(after, 2):
                if (last, kind) == (after, Kind.LINKS):
                    tables.messages.drop(last, kind)


def _has(sequences: Runs, sequence: int) -> bool:
    return bool(runs.between(sequences, sequence, sequence + 1))


def _pending_batches(tables: Tables) -> list[Hold]:
    """Collects the delayed batches from the delay index, the table of pins, and the log.

    Each batch is recorded in all three, although the log keeps it only until retention drops the
    record. One surviving copy is therefore enough.
    """
    batches = {
        batch_key(batch): batch for batch in (*tables.delays.every_hold(), *tables.delays.pins())
    }
    for _, record in tables.every_record():
        for event in record.events:
            for batch in ended_by(event):
                batches.pop(batch_key(batch), None)
            batches.update({batch_key(batch): batch for batch in added_by(event)})
    return list(batches.values())
