"""The file that takes a store's small commits first, so that each costs one write and one sync.

A checkpoint moves them into LMDB, and the file is then overwritten from its start. Once it has its
size, a sync has no metadata to write. docs/store-format.md describes the frames.
"""

import fcntl
import os
import struct
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from xxhash import xxh3_64_digest

from exchanged.limits import MIB
from exchanged.log.block import Block
from exchanged.log.table import Row, number_key, stored_value

JOURNAL_FILE = "journal"
# The frames between two checkpoints take no more than this.
JOURNAL_BYTES = MIB
TOKEN_BYTES = 8
_CHECKSUM_BYTES = 8
# After its checksum, a frame has the writer's token, its base, its position, and the size of its
# items. These are the record and the blocks, each with its size in front.
_HEADER = struct.Struct(f"<{TOKEN_BYTES}sQQI")
_SIZE = struct.Struct("<I")
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class Frame(NamedTuple):
    """A commit that only adds to the tables `log` and `messages`."""

    # The number of the LMDB transaction that it follows.
    base: int
    position: int
    record: bytes
    blocks: Sequence[Block]

    def rows(self) -> Iterator[tuple[str, bytes, bytes]]:
        """The table, the key and the stored value of each."""
        key = number_key(self.position)
        yield "log", key, stored_value("log", key, self.record)
        for block in self.blocks:
            yield "messages", block.key, stored_value("messages", block.key, bytes(block.data))


class Tail:
    """The frames since the last checkpoint, in memory."""

    def __init__(self, base: int) -> None:
        # The LMDB transaction that it follows. A reader with a later one has the rows in LMDB.
        self.base = base
        # Readers see only the synced frames. Those become rows when a reader first needs them.
        self.unsynced: list[Frame] = []
        self.synced: list[Frame] = []
        self._rows: dict[str, list[Row]] = {}

    def __bool__(self) -> bool:
        return bool(self.unsynced or self.synced or self._rows)

    def rows(self) -> dict[str, list[Row]]:
        """By table."""
        frames, self.synced = self.synced, []
        for frame in frames:
            for table, key, value in frame.rows():
                self._rows.setdefault(table, []).append((key, value))
        return self._rows


class Journal:
    """Each writer draws a token for its frames, and each checkpoint gives them another base. So
    what is left of earlier frames cannot pass for the next one."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self.size = 0

    def write(self, token: bytes, frame: Frame) -> None:
        """Hands the frame to the kernel. It then survives the daemon, but not yet a power cut."""
        items = _SIZE.pack(len(frame.record)) + frame.record
        for block in frame.blocks:
            items += _SIZE.pack(len(block.data)) + block.data
        content = _HEADER.pack(token, frame.base, frame.position, len(items)) + items
        rest = xxh3_64_digest(content) + content
        while rest:
            written = os.pwrite(self._descriptor, rest, self.size)
            rest, self.size = rest[written:], self.size + written

    def sync(self) -> None:
        if sys.platform == "darwin":
            fcntl.fcntl(self._descriptor, fcntl.F_FULLFSYNC)
        else:
            os.fdatasync(self._descriptor)

    def read(self, token: bytes, base: int) -> Iterator[Frame]:
        """The writer's frames since the LMDB transaction `base`, as far as they are whole."""
        data, at = os.pread(self._descriptor, 2 * JOURNAL_BYTES, 0), 0
        while (found := _frame_at(data, at, token)) and found[0].base == base:
            yield found[0]
            at = found[1]

    def cache_identity(self) -> bytes | None:
        """Names the kernel's cache of this file. While that stays the same, no unsynced write can
        have been lost. A reboot changes it, and a copy of the file has another."""
        status, boot = os.fstat(self._descriptor), boot_id()
        return f"{status.st_dev} {status.st_ino} {boot}".encode() if boot else None


def boot_id() -> str | None:
    return _BOOT_ID.read_text() if _BOOT_ID.exists() else None


def carve_frames(file: Path) -> Iterator[Frame]:
    """Every whole frame of the last writer, even beyond a damaged one. It needs no store."""
    data = file.read_bytes() if file.is_file() else b""
    token, at = data[_CHECKSUM_BYTES : _CHECKSUM_BYTES + TOKEN_BYTES], 0
    while token and (at := data.find(token, at + 1)) > 0:
        if found := _frame_at(data, at - _CHECKSUM_BYTES, token):
            yield found[0]


def _frame_at(data: bytes, start: int, token: bytes) -> tuple[Frame, int] | None:
    """The frame and its end, if it is whole and has this token."""
    content = start + _CHECKSUM_BYTES
    if (at := content + _HEADER.size) > len(data):
        return None
    its_token, base, position, size = _HEADER.unpack_from(data, content)
    end, items = at + size, []
    if its_token != token or xxh3_64_digest(data[content:end]) != data[start:content]:
        return None
    while at < end:
        (size,) = _SIZE.unpack_from(data, at)
        at += _SIZE.size + size
        items.append(data[at - size : at])
    return Frame(base, position, items[0], list(map(Block, items[1:]))), end
