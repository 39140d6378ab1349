"""Keeps the pauses of Python's garbage collector short, however large the topology grows.

A full collection visits every object that is not frozen, and takes a second at a million bindings.
So after a slow one, all objects that have survived it are frozen. A frozen object is still freed
when its last reference goes, but not if it is part of a cycle. To bound that leak, everything is
collected again when the number of frozen objects has doubled, at most every ten minutes.
"""

import gc
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SLOW_SECONDS = 0.03
_THAW_SECONDS = 600
_OLDEST_GENERATION = 2


class Freezer:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._began = self._checked = clock()
        self._baseline = gc.get_freeze_count()

    def on_collection(self, phase: str, info: dict[str, int]) -> None:
        if info["generation"] != _OLDEST_GENERATION:
            return
        now = self._clock()
        if phase == "start":
            self._began = now
            if now - self._checked >= _THAW_SECONDS:
                self._checked = now
                if gc.get_freeze_count() > 2 * self._baseline:
                    gc.unfreeze()
                    self._baseline = 0
        elif not self._baseline or now - self._began > _SLOW_SECONDS:
            gc.freeze()
            self._baseline = self._baseline or gc.get_freeze_count()


@contextmanager
def short_collections() -> Iterator[None]:
    """Begin it when the state has been loaded. All that exists by then is frozen."""
    gc.freeze()
    gc.callbacks.append(callback := Freezer().on_collection)
    gc.enable()
    try:
        yield
    finally:
        gc.callbacks.remove(callback)
