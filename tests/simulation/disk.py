"""Wraps the store's commits, to make them fail or get lost, and to keep what compaction drops."""

from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

from xxhash import xxh64

from exchanged.engine.queue_timers import QueueTimers
from exchanged.log import journal as journal_module
from exchanged.log.journal import JOURNAL_FILE, Journal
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


class Unsynced(NamedTuple):
    """A frame of the journal."""

    start: int
    end: int
    record: bytes


class Disk:
    def __init__(self, name):
        # Every record that was ever stored has been applied to it, and never a snapshot.
        self.replayed = State(name)
        self.history = []
        self.digest = xxh64()
        self.unsynced = []
        self._boots = 0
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
            mock.patch.object(journal_module, "boot_id", lambda: f"boot {self._boots}"),
            self._watching_syncs(),
        ):
            yield

    @contextmanager
    def _watching_syncs(self):
        write, sync, transaction = Journal.write, Journal.sync, Store.write

        def writing(journal, token, frame):
            start = journal.size
            write(journal, token, frame)
            self.unsynced.append(Unsynced(start, journal.size, frame.record))

        def syncing(journal):
            sync(journal)
            self.unsynced = []

        @contextmanager
        def committing(*arguments):
            with transaction(*arguments) as tables:
                yield tables
            self.unsynced = []

        with (
            mock.patch.multiple(Journal, write=writing, sync=syncing),
            mock.patch.object(Store, "write", committing),
        ):
            yield

    def unsynced_kinds(self):
        records = (Record.FromString(each.record) for each in self.unsynced)
        return {event.WhichOneof("kind") for record in records for event in record.events}

    def after_a_power_cut(self, path, random):
        """The files that one could leave now, and how many records they have ever had."""
        files = {each: each.read_bytes() for each in path.iterdir()}
        if lost := self.unsynced[random.randint(0, len(self.unsynced)) :]:
            content, at = files[path / JOURNAL_FILE], random.randrange(lost[0].start, lost[0].end)
            # The frames after a torn one may have reached the disk all the same.
            rest = random.choice((b"", bytes([content[at] ^ 0xFF]) + content[at + 1 :]))
            files[path / JOURNAL_FILE] = content[:at] + rest
        return files, len(self.history) - len(lost)

    def reboot(self, files, records):
        for file, content in files.items():
            file.write_bytes(content)
        self._boots += 1
        self.replayed, self.history = State(self.replayed.name), self.history[:records]
        for record in self.history:
            for event in Record.FromString(record).events:
                self.replayed.apply(event)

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
            if events:
                self.history.append(record)
            for event in events:
                self.replayed.apply(event)
            yield events, behind
