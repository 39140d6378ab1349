"""Wraps the store's commits, to make commits fail and to keep what compaction will drop."""

from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

from xxhash import xxh64

from exchanged.engine.queue_timers import QueueTimers
from exchanged.log.store import Store
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Record


class Fault(NamedTuple):
    # Whether the commit reaches the disk all the same.
    stored: bool
    crash: bool = False
    # So that the middle of a snapshot or a compaction gets more than its share.
    only_in_housekeeping: bool = False


class InjectedError(OSError):
    pass


class Disk:
    def __init__(self, name):
        # Every record that was ever stored has been applied to it, and never a snapshot.
        self.replayed = State(name)
        self.digest = xxh64()
        self.arm(None)

    def arm(self, fault):
        """Starts a step. The fault, if any, is for its first commit."""
        self._armed = fault
        self.struck = None
        self.behind = (), ()
        self._records = []

    @contextmanager
    def installed(self):
        append, journal, fire = Store.append_as_writer, Store.journal, QueueTimers.fire

        def firing(timers, turn, budget):
            fire(timers, turn, budget)
            late = set()
            for (kind, key), due in timers._due.items():
                if due <= turn.now:
                    late.update(timers._groups[key].queues if kind == "deadlines" else [key])
            queues = turn.state.queues
            self.behind = late, {name for name in queues if timers.is_behind(turn, queues[name])}

        with (
            mock.patch.object(Store, "append_as_writer", lambda *args: self._append(append, *args)),
            mock.patch.object(Store, "journal", lambda *args: self._journal(journal, *args)),
            mock.patch.object(QueueTimers, "fire", firing),
        ):
            yield

    def _journal(self, journal, store, commit):
        """A commit that is to be lost goes to LMDB, whose transaction can be aborted."""
        is_to_be_lost = self._armed and not (self._armed.stored or self._armed.only_in_housekeeping)
        if is_to_be_lost or not journal(store, commit):
            return False
        self._note(commit, self._strike(commit))
        return True

    def _append(self, append, store, commit, staged=lambda: None):
        fault = self._strike(commit)

        def before_sync():
            staged()
            if fault and not fault.stored:
                raise InjectedError("before the sync")

        append(store, commit, before_sync)
        self._note(commit, fault)

    def _strike(self, commit):
        fault, self._armed = self._armed, None
        if fault and fault.only_in_housekeeping and not commit.housekeeping:
            fault = None
        self.struck = self.struck or fault
        return fault

    def _note(self, commit, fault):
        self._records.append((commit.record.SerializeToString(deterministic=True), self.behind))
        self.behind = (), ()
        if fault:
            raise InjectedError("after the write")

    def replay_step(self):
        """Applies the step's records. Yields the events of each, and who was behind."""
        for record, behind in self._records:
            self.digest.update(record)
            events = list(Record.FromString(record).events)
            for event in events:
                self.replayed.apply(event)
            yield events, behind
