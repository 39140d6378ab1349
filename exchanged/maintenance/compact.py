"""Shrinks a stopped store by copying it, since LMDB reuses freed pages but never releases them."""

import shutil
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from exchanged import limits
from exchanged.engine.config import VhostConfig
from exchanged.engine.housekeeper import Housekeeper
from exchanged.engine.meters import Meters
from exchanged.engine.turn import Turn
from exchanged.log.backup import Progress, load, rows_of_stopped
from exchanged.log.directory import make_store
from exchanged.log.recovery import Replay, finish
from exchanged.log.store import DATA_FILE, Store, sync

_DRAFT = "compacting"


def compact(
    path: Path,
    name: str,
    now: int,
    *,
    retain_ns: int | None = None,
    retain_bytes: int | None = None,
    progress: Progress = lambda _: None,
) -> None:
    """Applies the daemon's last retention settings, unless the arguments override them.

    The file is replaced atomically, so an interruption leaves the old or the new one intact.
    """
    draft = path / _DRAFT
    shutil.rmtree(draft, ignore_errors=True)
    try:
        with closing(Store(path, name, thorough=True)) as store:
            _apply_retention(store, name, now, retain_ns, retain_bytes)
            copy(store, make_store(draft, name), name, progress)
        (draft / DATA_FILE).replace(path / DATA_FILE)
        sync(path)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def copy(source: Store, path: Path, name: str, progress: Progress) -> None:
    with closing(Store(path, name)) as target:
        load(target, rows_of_stopped(source), progress, in_order=True)


def _apply_retention(
    store: Store, name: str, now: int, retain_ns: int | None, retain_bytes: int | None
) -> None:
    replay = Replay(store, name)
    finish(replay.steps())
    config, history = VhostConfig(step_bytes=16 * limits.MIB), replay.history
    if history.HasField("retain_bytes"):
        config = replace(
            config,
            retain_ns=history.retain_nanoseconds,
            retain_bytes=history.retain_bytes,
            dedup_ns=history.dedup_nanoseconds,
        )
    if retain_ns is not None:
        config = replace(config, retain_ns=retain_ns)
    if retain_bytes is not None:
        config = replace(config, retain_bytes=retain_bytes)
    housekeeper = Housekeeper(replay, config, Meters())
    # First take a snapshot at the time of the last record, so that history can expire up to there.
    for time in (min(replay.mark.time or now, now), now):
        housekeeper.hurry()
        while housekeeper.is_due(time):
            housekeeper.note(turn := Turn(replay.state, store, time, {}))
            turn.commit.housekeeping = housekeeper.step
            store.append(turn.commit)
            housekeeper.hurry()
