"""The data directory: its lock, and the catalog that says where each virtual host is stored.

A store's folder has a random name, so no user's text ever becomes a path.
"""

import fcntl
import json
import os
import re
import secrets
import shutil
from pathlib import Path

from exchanged.log.seal import FORMAT, Damaged, StoreError, TooNew
from exchanged.log.store import Store

CATALOG = "catalog.json"
_FOLDER = re.compile(r"[0-9a-f]{16}")


class DataDirectory:
    """Holds the lock from when it is made until `close`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._stores = path / "vhosts"
        self._folders: dict[str, str] = {}
        # Folders whose making or removal was begun. Nothing else is ever removed.
        self._discard: list[str] = []
        _make_directory(path)
        self._lock = _lock(path)
        try:
            self._load()
        except BaseException:
            self.close()
            raise

    def vhosts(self) -> dict[str, Path]:
        return {name: self._stores / folder for name, folder in self._folders.items()}

    def add(self, name: str) -> Path:
        folder = secrets.token_hex(8)
        self._save(self._folders, [*self._discard, folder])
        path = self._stores / folder
        _make_directory(path)
        Store(path, name, create=True).close()
        sync(path)
        self._save({**self._folders, name: folder}, self._discard[:-1])
        return path

    def remove(self, name: str) -> None:
        """Its files stay until the next `sweep`, so its store may still be open."""
        kept = {other: folder for other, folder in self._folders.items() if other != name}
        self._save(kept, [*self._discard, self._folders[name]])

    def close(self) -> None:
        os.close(self._lock)

    def _load(self) -> None:
        file = self.path / CATALOG
        if not file.exists():
            if self._stores.is_dir() and any(self._stores.iterdir()):
                raise Damaged(f"{file} is missing, though {self._stores} is not empty")
            return
        try:
            catalog = json.loads(file.read_bytes())
            if catalog["format"] > FORMAT:
                raise TooNew(str(self.path), catalog["format"])
            self._folders, self._discard = dict(catalog["vhosts"]), list(catalog["discard"])
            if not all(map(_FOLDER.fullmatch, [*self._folders.values(), *self._discard])):
                raise ValueError("it names a folder that exchanged did not make")
        except (ValueError, KeyError, TypeError) as error:
            raise Damaged(f"{file} cannot be read: {error}") from error
        self.sweep()

    def sweep(self) -> None:
        if self._discard:
            for folder in self._discard:
                if (self._stores / folder).exists():
                    shutil.rmtree(self._stores / folder)
                    sync(self._stores)
            self._save(self._folders, [])

    def _save(self, folders: dict[str, str], discard: list[str]) -> None:
        draft = self.path / f"{CATALOG}.new"
        draft.touch(mode=0o600)
        catalog = {"format": FORMAT, "vhosts": folders, "discard": discard}
        draft.write_text(json.dumps(catalog, indent=2) + "\n")
        sync(draft)
        draft.replace(self.path / CATALOG)
        sync(self.path)
        self._folders, self._discard = folders, discard


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _make_directory(path: Path) -> None:
    """With its parents, and durably: a new entry is on disk only once its parent is synced."""
    if not path.is_dir():
        _make_directory(path.parent)
        path.mkdir(mode=0o700)
        sync(path.parent)


def _lock(path: Path) -> int:
    """LMDB would let a second process write. The kernel drops this lock when its holder dies."""
    descriptor = os.open(path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        holder = os.read(descriptor, 20).decode(errors="replace").strip()
        os.close(descriptor)
        raise StoreError(
            f"the data directory {path} is in use by another exchanged (process {holder}); stop "
            "that one, or choose another --data-dir"
        ) from None
    os.pwrite(descriptor, b"%-20d" % os.getpid(), 0)
    return descriptor
