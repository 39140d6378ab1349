"""Copies what is readable of a data directory into a new one. The old one is only read."""

from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

import lmdb

from exchanged.log.backup import Progress, Rows, load
from exchanged.log.checksum import Damaged, StoreError
from exchanged.log.directory import STORES, Catalog, building, stopped
from exchanged.log.journal import JOURNAL_FILE, carve_frames
from exchanged.log.store import DATA_FILE, Store, head
from exchanged.log.table import check_row, number_key
from exchanged.log.tables import VHOST_KEY
from exchanged.maintenance.carving import carve
from exchanged.maintenance.compact import copy
from exchanged.maintenance.rebuild import Rebuild
from exchanged.maintenance.verify import check
from exchanged.resources import naming_limits


def repair(source: Path, target: Path, now: int, progress: Progress) -> dict[str, list[str]]:
    """Returns the problems and losses of each virtual host. An intact one has none."""
    if target.resolve().is_relative_to(source.resolve()):
        raise StoreError(f"{target} is inside {source}; choose a new directory outside it")
    findings = {}
    with stopped(source), building(target) as add:
        for name, path in _vhosts(source).items():
            findings[name] = check(path, name, progress)
            if findings[name]:
                findings[name] += _salvage(path, add(name), name, now, progress)
            else:
                with closing(Store(path, name, read_only=True)) as store:
                    copy(store, add(name), name, progress)
    return findings


def _vhosts(source: Path) -> dict[str, Path]:
    """Reads the catalog or, if that is damaged, the name that each store has inside it."""
    try:
        return Catalog.read(source).paths(source)
    except Damaged:
        found: dict[str, Path] = {}
        for path in sorted((source / STORES).glob("*/")):
            names = (
                bytes(check_row(table, key, value)).decode()
                for table, key, value in carve(path / DATA_FILE)
                if (table, key) == ("meta", VHOST_KEY)
            )
            name = next(names, None)
            found[f"recovered-{path.name}" if name is None or name in found else name] = path
        return found


def _salvage(source: Path, target: Path, name: str, now: int, progress: Progress) -> list[str]:
    rows = (
        Rows(table=table, keys=[key], values=[value])
        for table, key, value in _intact_rows(source, name)
        if table != "meta"
    )
    with closing(Store(target, name)) as store:
        load(store, rows, progress, in_order=False)
        losses = Rebuild(store, name, head(source), now).losses
    for problem in check(target, name):
        raise StoreError(
            f"the repaired store is not whole, which is a fault in exchanged: {problem}"
        )
    return losses


def _intact_rows(path: Path, name: str) -> Iterator[tuple[str, bytes, bytes]]:
    """Reads through LMDB if its pages are intact and current, and otherwise scans the raw file.

    The raw scan (`carve`) is only the fallback, because it also finds deleted rows.
    """
    frames = list(carve_frames(path / JOURNAL_FILE))
    for frame in frames:
        yield from frame.rows()
    with (
        suppress(Damaged, lmdb.Error),
        naming_limits(),
        closing(Store(path, name, read_only=True)) as store,
        store.read() as tables,
    ):
        for table in tables.named.values():
            for key, value in table.rows():
                with suppress(Damaged):
                    check_row(table.name, key, value)
                    yield table.name, key, value
        reached = number_key(head(path).position)
        if tables.log.keys(reached, 1) or tables.snapshots.keys(reached, 1):
            return
        # The gap is in the journal.
        if any(
            f.base == store.last_transaction and number_key(f.position) >= reached for f in frames
        ):
            return
    yield from carve(path / DATA_FILE)
