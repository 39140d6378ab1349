"""The data directory: its lock, and the catalog that says where each virtual host is stored.

A store's folder has a random name, so no user's text ever becomes a path.
"""

import fcntl
import json
import logging
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from xxhash import xxh3_64_hexdigest

from exchanged.log.checksum import FORMAT, Damaged, StoreError, TooNew
from exchanged.log.store import Store, sync

logger = logging.getLogger(__name__)

CATALOG = "catalog.json"
STORES = "vhosts"
# Only the data directory of a cluster's node has this folder.
COPIES = "copies"
_LOCK = "lock"
_FOLDER = re.compile(r"[0-9a-f]{16}")


@dataclass(frozen=True)
class Catalog:
    vhosts: dict[str, str] = field(default_factory=dict)
    # Folders whose creation or removal has begun. No other folder is ever removed.
    discard: list[str] = field(default_factory=list)
    format: int = FORMAT

    @classmethod
    def read(cls, directory: Path) -> "Catalog":
        file, stores = directory / CATALOG, directory / STORES
        if not file.exists():
            if stores.is_dir() and any(stores.iterdir()):
                raise Damaged(f"{file} is missing, though {stores} is not empty")
            return cls()
        try:
            fields = json.loads(file.read_bytes())
            if fields["format"] > FORMAT:
                raise TooNew(str(directory), fields["format"])
            catalog = cls(dict(fields["vhosts"]), list(fields["discard"]), fields["format"])
            if not all(map(_FOLDER.fullmatch, [*catalog.vhosts.values(), *catalog.discard])):
                raise ValueError("it names a folder that exchanged did not make")
            if fields != catalog._fields():
                raise ValueError("it fails its checksum")
        except (ValueError, KeyError, TypeError) as error:
            raise Damaged(f"{file} cannot be read: {error}") from error
        return catalog

    def write(self, directory: Path) -> None:
        replace_file(directory / CATALOG, json.dumps(self._fields(), indent=2) + "\n")

    def paths(self, directory: Path) -> dict[str, Path]:
        return {name: directory / STORES / folder for name, folder in self.vhosts.items()}

    def _fields(self) -> dict[str, object]:
        fields = asdict(self)
        checksum = xxh3_64_hexdigest(json.dumps(fields, sort_keys=True).encode())
        return fields | {"checksum": checksum}


class DataDirectory:
    """Opens a directory for writing, and upgrades an older format. Holds the lock until `close`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        _refuse_copies(path)
        # Even the lock is left alone in a directory of a newer format.
        with suppress(Damaged):
            Catalog.read(path)
        make_directory(path)
        self._lock = lock(path)
        try:
            self._catalog = Catalog.read(path)
            self._upgrade()
            self.sweep()
        except BaseException:
            self.close()
            raise

    def vhosts(self) -> dict[str, Path]:
        return self._catalog.paths(self.path)

    def add(self, name: str) -> Path:
        """Creates a virtual host's store. After a failure, its files are removed now or by the next
        `sweep`."""
        before, folder = self._catalog, secrets.token_hex(8)
        begun = Catalog(before.vhosts, [*before.discard, folder])
        self._save(begun)
        try:
            path = make_store(self.path / STORES / folder, name)
            self._save(Catalog({**before.vhosts, name: folder}, before.discard))
        except Exception:
            with suppress(OSError):
                # The failed save may have reached the disk.
                self._save(begun)
                self.sweep()
            raise
        return path

    def remove(self, name: str) -> None:
        """Removes a virtual host from the catalog. Its files stay until the next `sweep`, so its
        store may still be open."""
        kept = dict(self._catalog.vhosts)
        self._save(Catalog(kept, [*self._catalog.discard, kept.pop(name)]))

    def sweep(self) -> None:
        """Deletes the folders that the catalog lists for removal."""
        if self._catalog.discard:
            for folder in self._catalog.discard:
                if (path := self.path / STORES / folder).exists():
                    shutil.rmtree(path)
                    sync(path.parent)
            self._save(Catalog(self._catalog.vhosts))

    def close(self) -> None:
        os.close(self._lock)

    def _upgrade(self) -> None:
        """Makes older versions refuse the directory, before any store is written to."""
        if (old := self._catalog.format) < FORMAT:
            self._save(Catalog(self._catalog.vhosts, self._catalog.discard))
            logger.info("upgraded %s from store format %d to %d", self.path, old, FORMAT)

    def _save(self, catalog: Catalog) -> None:
        catalog.write(self.path)
        self._catalog = catalog


def _refuse_copies(path: Path) -> None:
    if (path / COPIES).exists():
        raise StoreError(
            f"{path} belongs to a node of a cluster, whose data is in PostgreSQL; give --cluster, "
            "or choose another --data-dir"
        )


def require_data(path: Path) -> None:
    _refuse_copies(path)
    if not (path / CATALOG).exists() and not (path / STORES).exists():
        raise StoreError(f"{path} is not a data directory of exchanged; check --data-dir")


@contextmanager
def stopped(path: Path) -> Iterator[None]:
    """Keeps a daemon out while the directory is read. Changes nothing in it."""
    require_data(path)
    with ExitStack() as stack:
        if (path / _LOCK).exists():
            descriptor = os.open(path / _LOCK, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            _take(descriptor, fcntl.LOCK_SH, path)
        yield


@contextmanager
def building(path: Path) -> Iterator[Callable[[str], Path]]:
    """Creates a new data directory, and yields a function that adds a virtual host's empty store.

    The catalog is written last, so a daemon refuses a directory that was left half built.
    """
    if path.exists() and {each.name for each in path.iterdir()} - {"lost+found", _LOCK}:
        raise StoreError(f"{path} is not empty; choose a new directory")
    make_directory(path)
    held, catalog = lock(path), Catalog()

    def add(name: str) -> Path:
        catalog.vhosts[name] = secrets.token_hex(8)
        return make_store(catalog.paths(path)[name], name)

    try:
        yield add
        catalog.write(path)
    except BaseException:
        shutil.rmtree(path / STORES, ignore_errors=True)
        (path / _LOCK).unlink()
        raise
    finally:
        os.close(held)


def make_store(path: Path, name: str) -> Path:
    make_directory(path)
    Store(path, name, create=True).close()
    sync(path)
    return path


def replace_file(file: Path, text: str) -> None:
    """After a crash at any point, the file has either its old content or all of the new."""
    draft = file.with_name(f"{file.name}.new")
    draft.touch(mode=0o600)
    draft.write_text(text)
    sync(draft)
    draft.replace(file)
    sync(file.parent)


def make_directory(path: Path) -> None:
    """Creates it and its parents durably. A new entry is on disk only once its parent is synced."""
    if not path.is_dir():
        make_directory(path.parent)
        path.mkdir(mode=0o700)
        sync(path.parent)


def lock(path: Path) -> int:
    """Takes the directory's lock, because LMDB itself would let a second process write. The kernel
    releases the lock when its holder dies."""
    descriptor = os.open(path / _LOCK, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        _take(descriptor, fcntl.LOCK_EX, path)
        os.pwrite(descriptor, b"%-20d" % os.getpid(), 0)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


def _take(descriptor: int, mode: int, path: Path) -> None:
    if _try_lock(descriptor, mode):
        return
    # Only the holder of the exclusive lock writes its process id.
    holder = "a tool that is reading it"
    if not _try_lock(descriptor, fcntl.LOCK_SH):
        process = os.read(descriptor, 20).decode(errors="replace").strip()
        holder = f"another exchanged (process {process})"
    raise StoreError(
        f"the data directory {path} is in use by {holder}; stop that first, or choose another "
        "--data-dir"
    )


def _try_lock(descriptor: int, mode: int) -> bool:
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
