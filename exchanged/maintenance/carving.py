"""Recovers rows from a file that LMDB cannot safely read, by parsing every page as a leaf.

Only a row's checksum is trusted. Freed pages are parsed too, so deleted rows may reappear.
"""

import mmap
import struct
import sys
from collections.abc import Iterator
from pathlib import Path

from exchanged.log.checksum import Damaged
from exchanged.log.table import check_row
from exchanged.log.tables import NAMES

# The page layout of LMDB 0.9 on 64-bit machines.
_PAGE_HEADER = 16
_PAGE_SIZE_AT = 40
_NUMBER_AND_FLAGS = struct.Struct("=Q2xH")
_POINTER = struct.Struct("=H")
_NODE = struct.Struct("=HHHH")
_PAGE_NUMBER = struct.Struct("=Q")
_LEAF = 2
_IN_OVERFLOW_PAGES = 1
_LIKELY_TABLE = {8: "log", 9: "messages", 16: "snapshots"}


def carve(file: Path) -> Iterator[tuple[str, bytes, bytes]]:
    """Yields the table, key and checksummed value of each intact row, perhaps more than once."""
    if not file.is_file() or not file.stat().st_size:
        return
    with file.open("rb") as opened, mmap.mmap(opened.fileno(), 0, prot=mmap.PROT_READ) as data:
        claimed = int.from_bytes(data[_PAGE_SIZE_AT : _PAGE_SIZE_AT + 4], sys.byteorder)
        page_size = claimed if claimed in (4096, 8192, 16384, 32768) else mmap.PAGESIZE
        seen: set[tuple[bytes, int, int]] = set()
        for start in range(0, len(data) - _PAGE_HEADER, page_size):
            number, flags = _NUMBER_AND_FLAGS.unpack_from(data, start)
            # Accept a page if its flags or its number look right, since either may be damaged.
            if flags != _LEAF and number != start // page_size:
                continue
            for key, at, size in _nodes(data[start : start + page_size], start, page_size):
                # Many old copies of a leaf point at the same large value.
                if (key, at, size) in seen or at + size > len(data):
                    continue
                if size >= page_size:
                    seen.add((key, at, size))
                if table := _table_of(key, value := data[at : at + size]):
                    yield table, key, value


def _nodes(page: bytes, start: int, page_size: int) -> Iterator[tuple[bytes, int, int]]:
    """Yields each key, with the offset and size of its value in the file."""
    misses = 0
    for slot in range(_PAGE_HEADER, len(page) - 1, _POINTER.size):
        (node,) = _POINTER.unpack_from(page, slot)
        try:
            low, high, flags, key_size = _NODE.unpack_from(page, node)
            end = node + _NODE.size + key_size
            at = start + end
            if flags & _IN_OVERFLOW_PAGES:
                at = _PAGE_NUMBER.unpack_from(page, end)[0] * page_size + _PAGE_HEADER
        except struct.error:
            key_size = 0
        if node > slot and 0 < key_size < 512:
            yield page[end - key_size : end], at, low | high << 16
        elif (misses := misses + 1) > 2:
            return


def _table_of(key: bytes, value: bytes) -> str | None:
    likely = _LIKELY_TABLE.get(len(key))
    for table in sorted(NAMES, key=lambda name: name != likely):
        try:
            check_row(table, key, value)
        except Damaged:
            continue
        return table
    return None
