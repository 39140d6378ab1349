"""Which copies a node finds again when it starts."""

import os
from contextlib import closing

import pytest

from exchanged.log import journal
from exchanged.log.copies import CopyDirectory, Fork


@pytest.mark.parametrize(
    ("crashed", "rebooted", "is_kept"),
    [(False, False, True), (False, True, True), (True, False, True), (True, True, False)],
)
def test_a_copy_is_dropped_if_the_machine_went_down_under_it(
    tmp_path, monkeypatch, crashed, rebooted, is_kept
):
    monkeypatch.setattr(journal, "_BOOT_ID", boot := tmp_path / "boot_id")
    boot.write_text("first")
    directory = CopyDirectory(tmp_path / "data")
    with closing(directory.open(1, "/")) as store, store.write() as tables:
        tables.meta.put(b"mark", b"1")
    if crashed:
        os.close(directory._lock)
    else:
        directory.close()
    if rebooted:
        boot.write_text("second")
    with (
        closing(CopyDirectory(tmp_path / "data")) as directory,
        closing(directory.open(1, "/")) as store,
        store.read() as tables,
    ):
        assert bool(tables.meta.get(b"mark")) == is_kept


def test_a_copy_that_is_set_aside_outlasts_the_others(tmp_path):
    with closing(CopyDirectory(tmp_path)) as directory:
        for vhost in (1, 2, 2**63 - 1):
            directory.open(vhost, "shop").close()
        path = directory.set_aside(2, Fork(3, 4))
        assert sorted(directory.vhosts()) == [1, 2**63 - 1]
        directory.discard_all()
        directory.sweep()
        assert list((tmp_path / "copies").iterdir()) == []
        assert directory.copies_set_aside() == [path]
        assert (directory.name_of(path), Fork.read(path)) == ("shop", (3, 4))
