"""A store's rows as a stream: for the backup file, and for copying one store into another."""

from collections.abc import Callable, Generator, Iterable, Iterator
from functools import partial
from itertools import count
from typing import BinaryIO

from exchanged.limits import MIB, REQUEST_BYTES
from exchanged.log.checksum import StoreError, add_checksum, verify_checksum
from exchanged.log.store import Store
from exchanged.log.table import check_row, number_key, stored_value
from exchanged.log.tables import WRITER_KEY, Tables, is_name_row
from exchanged.v1.snapshot_pb2 import BackupFrame

MAGIC = b"exchanged backup\n"
_FRAME_BYTES = MIB
_FRAME_ROWS = 2000
_TRANSACTION_BYTES = 32 * MIB

Rows = BackupFrame.Rows
# Called with the number of bytes after each piece of work.
Progress = Callable[[int], object]


def rows_of(tables: Tables) -> Iterator[Rows]:
    """Every row of the store, in batches. Checksums are verified, so damage is never copied."""
    for name, table in tables.named.items():
        rows, size = Rows(table=name), 0
        for key, value in table.rows():
            check_row(name, key, value)
            if key == WRITER_KEY and name == "meta":
                continue
            rows.keys.append(key)
            rows.values.append(value)
            size += len(value)
            if size >= _FRAME_BYTES or len(rows.keys) >= _FRAME_ROWS:
                yield rows
                rows, size = Rows(table=name), 0
        yield rows


def rows_of_stopped(store: Store) -> Generator[Rows, None, None]:
    """For moving a store. The rows also say if a power cut may have taken its last deliveries."""
    with store.read() as tables:
        yield from rows_of(tables)
    if store.may_lack_deliveries:
        yield Rows(table="meta", keys=[WRITER_KEY], values=[stored_value("meta", WRITER_KEY, b"")])


def load(store: Store, batches: Iterable[Rows], progress: Progress, *, in_order: bool) -> None:
    """Fills a new store. If the rows are `in_order` they are appended, which packs the pages
    full."""
    pending, size = iter(batches), _TRANSACTION_BYTES
    while size >= _TRANSACTION_BYTES:
        size = 0
        with store.write() as tables:
            for rows in pending:
                table = tables.named[rows.table]
                write = table.append_row if in_order and rows.table != "meta" else table.put_row
                for key, value in zip(rows.keys, rows.values, strict=True):
                    if not is_name_row(rows.table, key):
                        write(key, value)
                progress(batch := rows.ByteSize())
                if (size := size + batch) >= _TRANSACTION_BYTES:
                    break


def encode(number: int, frame: BackupFrame) -> bytes:
    """A frame's checksum covers its number, so a missing or repeated frame is detected."""
    stored = add_checksum(number_key(number), frame.SerializeToString())
    return (b"" if number else MAGIC) + len(stored).to_bytes(4) + stored


def decode(file: BinaryIO) -> Iterator[BackupFrame]:
    """Yields the frames of a backup file, except the last one, which only marks the end."""
    if file.read(len(MAGIC)) != MAGIC:
        raise StoreError("it is not a backup that `exchanged backup` wrote")
    offset = len(MAGIC)
    for number in count():
        size = int.from_bytes(file.read(4))
        stored = file.read(min(size, 2 * REQUEST_BYTES))
        if not size or len(stored) < size:
            raise StoreError(f"it is cut short or damaged at byte {offset}")
        payload = verify_checksum(
            number_key(number), stored, partial("the frame at byte {}".format, offset)
        )
        frame = BackupFrame.FromString(bytes(payload))
        if frame.end:
            return
        offset += 4 + size
        yield frame
