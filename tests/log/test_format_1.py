"""A store and a backup of format 1, which every version must open whole."""

import shutil

import pytest

from exchanged.log.directory import Catalog
from exchanged.maintenance.restore import restore
from exchanged.maintenance.verify import check
from tests import sample
from tests.fixtures import format_1
from tests.wire import Wire


def unpack_store(directory):
    shutil.unpack_archive(format_1.FIXTURE.with_suffix(".tar.xz"), directory)


def restore_backup(directory):
    with format_1.unpack(".backup", directory).open("rb") as file:
        restore(file, directory / "data", lambda _: None)


@pytest.mark.parametrize("make", [unpack_store, restore_backup])
def test_it_verifies_and_serves_all_that_it_holds(make, start_daemon, tmp_path):
    make(tmp_path)
    store = Catalog.read(tmp_path / "data").paths(tmp_path / "data")["/"]
    assert check(store, "/") == []
    assert sample.contents(store) == format_1.BODIES

    daemon = start_daemon()
    daemon.kill()
    daemon.data_dir = tmp_path / "data"
    format_1.check_served(daemon.start().address)
    with Wire(daemon.address) as wire:
        assert "transient" not in [each.queue.name for each in wire.call("ListQueues").queues]
