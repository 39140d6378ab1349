"""Checks LMDB's own pages before LMDB reads them, because damage there can crash the process.

py-lmdb's verifier walks the file without LMDB. It can only walk everything, which takes seconds for
each million rows, so this extends its private class. pyproject.toml pins the version.
"""

import struct
from pathlib import Path
from typing import Any, BinaryIO

import lmdb.verify

from exchanged.log.checksum import Damaged

# How many rows a quick check covers. That takes about half a second.
_QUICK_WORK = 200_000
_PAGES_TO_A_ROW = 4


class _Verifier(lmdb.verify._Verifier):
    def __init__(self, file: BinaryIO, size: int, thorough: bool) -> None:
        super().__init__(file, size)  # type: ignore[no-untyped-call]
        self._size = size
        self._budget = float("inf") if thorough else _QUICK_WORK
        self._skipped = False

    @property
    def is_short(self) -> bool:
        """The file ends before its last page. That alone is not damage, because LMDB may leave free
        pages at the end unwritten."""
        return self._size < getattr(self, "next_pgno", 0) * getattr(self, "psize", 0)

    def _verify_tree(self, name: str, db: Any, *args: Any, **kwargs: Any) -> Any:
        work = db.entries + db.overflow_pages // _PAGES_TO_A_ROW
        # A count that is too large for the file is itself damage, so such a table is never skipped.
        if name.startswith("main/") and not self.is_short and work < self._size // 8:
            if work > self._budget:
                self._skipped = True
                return 0, 0
            self._budget -= work
        return super()._verify_tree(name, db, *args, **kwargs)  # type: ignore[no-untyped-call]

    def _check_cover(self) -> None:
        if not self._skipped:
            super()._check_cover()  # type: ignore[no-untyped-call]


def check_structure(file: Path, thorough: bool) -> None:
    """Raises Damaged. Unless it is `thorough` or the file looks truncated, it skips large
    tables."""
    size = file.stat().st_size
    with file.open("rb") as opened:
        verifier = _Verifier(opened, size, thorough)
        try:
            problems = verifier.verify()  # type: ignore[no-untyped-call]
        except (lmdb.verify.VerifyError, struct.error, LookupError) as error:
            problems = [str(error)]
    if problems:
        finding = f"has been cut to {size} bytes" if verifier.is_short else "is damaged"
        raise Damaged(f"{file.name} {finding}: {problems[0]}")
