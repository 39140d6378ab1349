"""The data directory of a cluster's node. All that is in it is a copy, and is never synced."""

import os
import secrets
import shutil
from collections.abc import Collection
from pathlib import Path

from exchanged.log.directory import CATALOG, COPIES, lock, make_directory, sync
from exchanged.log.seal import StoreError
from exchanged.log.store import Store

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
# It is there while the copies may have unsynced writes, and says since which start of the machine.
_UNSYNCED = "unsynced"
_ASIDE = "aside-"


class CopyDirectory:
    """Holds the lock from when it is made until `close`."""

    def __init__(self, path: Path) -> None:
        if (path / CATALOG).exists():
            raise StoreError(
                f"{path} has the store of a single daemon; move that into the cluster with "
                "`exchanged cluster adopt`, and give the node another --data-dir"
            )
        self.path = path
        self._copies = path / COPIES
        make_directory(self._copies)
        self._lock = lock(path)
        boot = _BOOT_ID.read_text() if _BOOT_ID.exists() else secrets.token_hex(8)
        note = path / _UNSYNCED
        if note.exists() and note.read_text(errors="replace") != boot:
            self.discard_all()
        note.write_text(boot)
        for each in (note, self._copies, path):
            sync(each)

    def path_of(self, vhost: int) -> Path:
        return self._copies / f"{vhost:016x}"

    def open(self, vhost: int, name: str) -> Store:
        """An empty store, if there is no copy."""
        is_new = not (path := self.path_of(vhost)).exists()
        make_directory(path)
        return Store(path, name, create=is_new, sync=False)

    def remove(self, vhost: int) -> None:
        if (path := self.path_of(vhost)).exists():
            shutil.rmtree(self._set_aside(path), ignore_errors=True)

    def discard_all(self) -> None:
        self.set_aside_all_but(())
        self.sweep()

    def set_aside_all_but(self, vhosts: Collection[int]) -> None:
        """It is quick. `sweep` does the rest, and may run beside anything."""
        for path in set(self._copies.glob("[0-9a-f]" * 16)).difference(map(self.path_of, vhosts)):
            self._set_aside(path)

    def sweep(self) -> None:
        for path in list(self._copies.glob(_ASIDE + "*")):
            shutil.rmtree(path, ignore_errors=True)

    def _set_aside(self, path: Path) -> Path:
        return path.rename(self._copies / (_ASIDE + secrets.token_hex(8)))

    def close(self) -> None:
        """The stores must be closed. Synced, they outlast a restart of the machine."""
        try:
            for path in (*self._copies.glob("*/*"), *self._copies.glob("*"), self._copies):
                sync(path)
            (self.path / _UNSYNCED).unlink()
        except OSError:
            pass
        finally:
            os.close(self._lock)
