"""The data directory of a cluster's node. Its copies are never synced, and can be rebuilt.

The exception is a copy that has been set aside because it has commits that the database has lost.
Only an operator deletes such a copy.
"""

import json
import os
import secrets
import shutil
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from exchanged.log.checksum import FORMAT, StoreError, TooNew
from exchanged.log.directory import CATALOG, COPIES, lock, make_directory, replace_file
from exchanged.log.journal import boot_id
from exchanged.log.store import Store, sync

# This file exists while the copies may have unsynced writes. It holds the machine's boot id.
_UNSYNCED = "unsynced"
# The prefix of a copy that is being deleted.
_TRASH = "aside-"
_SET_ASIDE = "set-aside"
_NAME = "name"
_FORK = "fork.json"
_FORMAT = "format"


class Fork(NamedTuple):
    """The point where a copy and the database diverge."""

    # The last record that both have.
    position: int = 0
    # The first sequence after it.
    sequence: int = 1

    @classmethod
    def read(cls, copy: Path) -> "Fork":
        try:
            fields = json.loads((copy / _FORK).read_bytes())
            return cls(int(fields["position"]), int(fields["sequence"]))
        except (FileNotFoundError, NotADirectoryError):
            raise StoreError(
                f"{copy} is not a copy that a node has set aside; give one of the folders in "
                f"{_SET_ASIDE}/ of the node's data directory"
            ) from None
        except (ValueError, KeyError, TypeError) as error:
            raise StoreError(f"{copy / _FORK} cannot be read: {error!r}") from None


class CopyDirectory:
    """Holds the directory's lock until `close`."""

    def __init__(self, path: Path) -> None:
        if (path / CATALOG).exists():
            raise StoreError(
                f"{path} has the store of a single daemon; move that into the cluster with "
                "`exchanged cluster adopt`, and give the node another --data-dir"
            )
        if (found := _format_of(path)) > FORMAT:
            raise TooNew(str(path), found)
        self.path = path
        self._copies = path / COPIES
        make_directory(self._copies)
        self._lock = lock(path)
        boot = boot_id() or secrets.token_hex(8)
        note = path / _UNSYNCED
        if note.exists() and note.read_text(errors="replace") != boot:
            self.discard_all()
        note.write_text(boot)
        for each in (note, self._copies, path):
            sync(each)

    def mark_format(self) -> None:
        """Call this before the first write to a copy, so that an older version leaves it alone."""
        if _format_of(self.path) < FORMAT:
            replace_file(self.path / _FORMAT, f"{FORMAT}\n")

    def path_of(self, vhost: int) -> Path:
        return self._copies / f"{vhost:016x}"

    def open(self, vhost: int, name: str) -> Store:
        """Opens the copy's store, or creates an empty one if there is no copy."""
        is_new = not (path := self.path_of(vhost)).exists()
        make_directory(path)
        if self.name_of(path) is None:
            (path / _NAME).write_bytes(name.encode())
        return Store(path, name, create=is_new, sync=False)

    @staticmethod
    def name_of(copy: Path) -> str | None:
        """The name of the copy's virtual host, which the database may no longer know."""
        try:
            return (copy / _NAME).read_bytes().decode(errors="replace") or None
        except FileNotFoundError:
            return None

    def vhosts(self) -> list[int]:
        return [int(path.name, 16) for path in self._copies.glob("[0-9a-f]" * 16)]

    def remove(self, vhost: int) -> None:
        """The folder is renamed first, so that a crash cannot leave half a copy."""
        if (path := self.path_of(vhost)).exists():
            trash = path.rename(self._copies / (_TRASH + secrets.token_hex(8)))
            shutil.rmtree(trash, ignore_errors=True)

    def discard_all(self) -> None:
        for vhost in self.vhosts():
            self.remove(vhost)

    def sweep(self) -> None:
        """Finishes removals that were interrupted. It is safe to run beside any other method."""
        for path in list(self._copies.glob(_TRASH + "*")):
            shutil.rmtree(path, ignore_errors=True)

    def set_aside(self, vhost: int, fork: Fork) -> Path:
        """Syncs the copy, moves it to set-aside/, and returns its new path. Its store must be
        closed."""
        copy, folder = self.path_of(vhost), self.path / _SET_ASIDE
        make_directory(folder)
        (copy / _FORK).write_text(json.dumps(fork._asdict()) + "\n")
        for path in (*copy.iterdir(), copy):
            sync(path)
        moved = copy.rename(folder / f"{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}-{copy.name}")
        sync(folder)
        sync(self._copies)
        return moved.absolute()

    def copies_set_aside(self) -> list[Path]:
        return sorted(note.parent.absolute() for note in self.path.glob(f"{_SET_ASIDE}/*/{_FORK}"))

    def close(self) -> None:
        """Syncs the copies, so that they survive a reboot. Their stores must be closed."""
        try:
            for path in (*self._copies.glob("*/*"), *self._copies.glob("*"), self._copies):
                sync(path)
            (self.path / _UNSYNCED).unlink()
        except OSError:
            pass
        finally:
            os.close(self._lock)


def _format_of(directory: Path) -> int:
    """Format 1 had no such file. If it is unreadable, each copy still states its own format."""
    try:
        return int((directory / _FORMAT).read_bytes())
    except (FileNotFoundError, ValueError):
        return 1
