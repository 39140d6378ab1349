"""A few of the cuts of `make power-cuts`, and proof that they depend on each kind of sync."""

from collections import Counter
from dataclasses import replace

import pytest

from tests.power.disk import Directory
from tests.power.recording import Recording
from tests.power.verdict import try_cut

SYNCS = {
    "the journal": lambda sync: sync.node.name == "journal",
    "LMDB's pages": lambda sync: sync.node.name == "data.mdb" and sync.how != "O_DSYNC",
    "LMDB's meta page": lambda sync: sync.how == "O_DSYNC",
    "the catalog": lambda sync: sync.node.name == "catalog.json.new",
    "directories": lambda sync: isinstance(sync.node, Directory),
}


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return Recording(tmp_path_factory.mktemp("recording"), seed=1)


def test_the_recording_has_snapshots_and_compactions(recording):
    assert recording.counts["recorded snapshots"] and recording.counts["recorded compactions"]


@pytest.mark.parametrize("seed", range(10))
def test_a_power_cut_breaks_no_promise(recording, seed, tmp_path):
    assert try_cut(recording, recording.cut(seed), tmp_path / "cut", Counter()) == []


@pytest.mark.parametrize("removed", SYNCS)
def test_a_removed_sync_is_caught(recording, removed, tmp_path):
    def problems(seed, **changes):
        cut = replace(recording.cut(seed), survival=0, **changes)
        return try_cut(recording, cut, tmp_path / "cut", Counter())

    caught = next((seed for seed in range(100) if problems(seed, ignores=SYNCS[removed])), None)
    assert caught is not None
    assert problems(caught) == []
