"""Survivors of a slow collection are frozen, and frozen cycles are freed in the end."""

import gc
import weakref

import pytest

from exchanged.daemon.garbage import Freezer


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.fixture
def collect():
    """Runs a full collection that seems to begin and last as given."""
    times = [0.0]
    gc.disable()
    gc.freeze()
    freezer = Freezer(lambda: times.pop(0))

    def run(at, seconds):
        times[:] = [at, at + seconds]
        gc.callbacks.append(freezer.on_collection)
        gc.collect()
        gc.callbacks.remove(freezer.on_collection)

    yield run
    gc.unfreeze()
    gc.enable()


@pytest.mark.parametrize(("seconds", "is_frozen"), [(0.001, False), (0.1, True)])
def test_only_a_slow_collection_freezes(collect, seconds, is_frozen):
    watched = weakref.ref(cycle := Cycle())
    collect(1, seconds)
    del cycle
    collect(2, 0)
    assert (watched() is not None) == is_frozen


@pytest.mark.parametrize("has_doubled", [False, True])
def test_frozen_cycles_are_freed_after_ten_minutes_if_they_are_many(collect, has_doubled):
    cycle = Cycle()
    cycle.ballast = [[] for _ in range(2 * gc.get_freeze_count() * has_doubled)]
    watched = weakref.ref(cycle)
    collect(1, 0.1)
    del cycle
    collect(500, 0)
    assert watched() is not None
    collect(601, 0)
    assert (watched() is None) == has_doubled
