"""A store as one transaction sees it. docs/store-format.md describes the tables."""

from collections.abc import Callable, Iterator
from functools import cached_property

from exchanged.log.checksum import Damaged
from exchanged.log.deadlines import Deadlines
from exchanged.log.delays import DelayIndex
from exchanged.log.keys import Keys
from exchanged.log.messages import Messages
from exchanged.log.table import Changes, Table, check_row, number_key, place, split_key
from exchanged.v1.event_pb2 import Record
from exchanged.v1.snapshot_pb2 import History, SnapshotPart

NAMES = (
    "meta",
    "snapshots",
    "log",
    "messages",
    "delays",
    "pins",
    "ids",
    "deadlines",
    "keys",
    "key_times",
)
VHOST_KEY = b"vhost"
# This row exists while there may be unsynced commits. It says who makes them, and where.
WRITER_KEY = b"writer"
_HISTORY_KEY = b"history"


class Tables:
    """Each table is set up on first use, because most transactions touch only one or two."""

    def __init__(self, table: Callable[[str], Table]) -> None:
        self.table = table

    @cached_property
    def named(self) -> dict[str, Table]:
        return {name: self.table(name) for name in NAMES}

    @property
    def meta(self) -> Table:
        return self.table("meta")

    @property
    def log(self) -> Table:
        return self.table("log")

    @property
    def snapshots(self) -> Table:
        return self.table("snapshots")

    @cached_property
    def messages(self) -> Messages:
        return Messages(self.table("messages"))

    @cached_property
    def delays(self) -> DelayIndex:
        return DelayIndex(*map(self.table, ("delays", "pins", "ids")))

    @cached_property
    def deadlines(self) -> Deadlines:
        return Deadlines(self.table("deadlines"))

    @cached_property
    def keys(self) -> Keys:
        return Keys(self.table("keys"), self.table("key_times"))

    def apply(self, changes: Changes) -> None:
        """Writes the changes of another store. They are verified, so that damage is never
        copied."""
        for joined, value in changes.items():
            name, key = split_key(joined)
            if name not in self.named:
                raise Damaged(f"{place(name, key)} is of no table that a store has")
            if value is None:
                self.named[name].discard(key)
            elif not is_name_row(name, key):
                check_row(name, key, value)
                self.named[name].put_row(key, value)

    def records(self, after: int) -> Iterator[tuple[int, Record]]:
        """The records after this position, each with its own. Raises Damaged at a gap."""
        for position, (key, data) in enumerate(self.log.scan(number_key(after + 1)), after + 1):
            if key != number_key(position):
                raise Damaged(f"record {position} of the log is missing")
            yield position, Record.FromString(bytes(data))

    def every_record(self) -> Iterator[tuple[int, Record]]:
        """All stored records with their positions, even if there are gaps."""
        for key, data in self.log.scan():
            yield int.from_bytes(key), Record.FromString(bytes(data))

    def history(self) -> History:
        if (data := self.meta.get(_HISTORY_KEY)) is None:
            raise Damaged("the list of snapshots is missing")
        return History.FromString(bytes(data))

    def save_history(self, history: History) -> None:
        self.meta.put(_HISTORY_KEY, history.SerializeToString())

    def part(self, position: int, number: int) -> SnapshotPart:
        key = part_key(position, number)
        if (data := self.snapshots.get(key)) is None:
            raise Damaged(f"{place('snapshots', key)} is missing")
        return SnapshotPart.FromString(bytes(data))

    def save_part(self, position: int, number: int, part: SnapshotPart) -> int:
        data = part.SerializeToString()
        self.snapshots.put(part_key(position, number), data)
        return len(data)


def is_name_row(table: str, key: bytes) -> bool:
    """This row states the format of its store, so it is never copied from another store."""
    return key == VHOST_KEY and table == "meta"


def part_key(position: int, number: int) -> bytes:
    return number_key(position) + number_key(number)
