"""Format 1 becomes the current format, and a newer format is refused by name."""

import json
from contextlib import closing

import pytest

from exchanged.cli.app import run
from exchanged.log import checksum
from exchanged.log.backup import rows_of
from exchanged.log.checksum import FORMAT, Damaged, TooNew, format_of
from exchanged.log.copies import CopyDirectory
from exchanged.log.directory import Catalog, DataDirectory
from exchanged.log.store import Store
from exchanged.log.table import join_key
from exchanged.maintenance.verify import check
from tests import sample
from tests.fixtures import format_1
from tests.log import served
from tests.log.upgrading import files_in, states_left_by_kills, store_in, unpack, upgrade


def formats(directory):
    """Those of the catalog, of the store, and of its newest row."""
    with closing(Store(store_in(directory), "/", read_only=True)) as store:
        newest = max(map(format_of, served.rows_of(store).values()))
        return Catalog.read(directory).format, store.format, newest


def assert_whole(directory):
    assert check(store_in(directory), "/") == []
    # A start deletes the transient queue, which is empty.
    found = {"transient": [], **sample.contents(store_in(directory))}
    assert {name: found[name] for name in format_1.BODIES} == format_1.BODIES


def exchanged(*arguments):
    return run(list(map(str, arguments)))


def test_a_kill_at_any_point_leaves_a_whole_store_that_states_its_format(tmp_path):
    seen = []
    for directory in states_left_by_kills(tmp_path):
        seen.append(formats(directory))
        assert_whole(directory)
        upgrade(directory)
        assert formats(directory) == (FORMAT, FORMAT, FORMAT)
        assert_whole(directory)
    assert seen == sorted(seen)
    assert set(seen) == {(1, 1, 1), (FORMAT, 1, 1), (FORMAT, FORMAT, FORMAT)}


def test_opening_a_store_writes_nothing_and_a_failed_write_does_not_count(tmp_path):
    path = store_in(unpack(tmp_path))
    before = files_in(path)
    with closing(Store(path, "/")) as store:
        with pytest.raises(OSError, match="full"), store.write():
            raise OSError("the disk is full")
        assert (store.format, files_in(path)) == (1, before)
        changes = {}
        with store.write(changes):
            pass
    # Each of a cluster's copies states its own format.
    assert changes == {}
    with closing(Store(path, "/")) as store:
        assert store.format == FORMAT


def test_the_rows_of_an_older_store_do_not_lower_the_format_of_a_copy(tmp_path):
    with closing(Store(store_in(unpack(tmp_path)), "/")) as old, old.read() as tables:
        changes = {
            join_key(rows.table, key): value
            for rows in rows_of(tables)
            for key, value in zip(rows.keys, rows.values, strict=True)
        }
    with closing(Store(tmp_path, "/", create=True)) as copy, copy.write() as tables:
        tables.apply(changes)
    with closing(Store(tmp_path, "/")) as copy:
        assert copy.format == FORMAT
    assert sample.contents(tmp_path) == format_1.BODIES


def test_the_checksum_of_a_catalog_covers_its_format(tmp_path):
    DataDirectory(directory := unpack(tmp_path)).close()
    file = directory / "catalog.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"format": 1}))
    with pytest.raises(Damaged, match="fails its checksum"):
        Catalog.read(directory)


def test_verify_and_repair_leave_a_directory_of_format_1_as_it_is(tmp_path):
    before = files_in(directory := unpack(tmp_path))
    names = sorted(directory.rglob("*"))
    assert exchanged("verify", "--data-dir", directory) == 0
    assert exchanged("repair", "--data-dir", directory, "--into", tmp_path / "new") == 0
    assert (files_in(directory), sorted(directory.rglob("*"))) == (before, names)
    assert formats(tmp_path / "new") == (FORMAT, FORMAT, FORMAT)
    assert_whole(tmp_path / "new")


def test_repair_salvages_a_damaged_store_of_format_1(tmp_path, capfd):
    file = store_in(directory := unpack(tmp_path)) / "data.mdb"
    file.write_bytes(bytes(32) + file.read_bytes()[32:])
    (directory / "catalog.json").unlink()
    assert exchanged("repair", "--data-dir", directory, "--into", tmp_path / "new") == 0
    assert "every queued and delayed message is saved" in capfd.readouterr().out
    assert formats(tmp_path / "new") == (FORMAT, FORMAT, FORMAT)
    assert_whole(tmp_path / "new")


def test_compact_and_restore_upgrade(tmp_path):
    compacted, restored = unpack(tmp_path), tmp_path / "restored"
    assert exchanged("compact", "--data-dir", compacted) == 0
    backup = format_1.unpack(".backup", tmp_path)
    assert exchanged("restore", backup, "--data-dir", restored) == 0
    for directory in (compacted, restored):
        assert formats(directory) == (FORMAT, FORMAT, FORMAT)
        assert_whole(directory)


@pytest.mark.parametrize("command", ["verify", "repair", "repair without a catalog", "compact"])
def test_a_store_of_a_newer_format_is_not_taken_for_damage(command, tmp_path, monkeypatch, capfd):
    DataDirectory(directory := unpack(tmp_path)).close()
    with monkeypatch.context() as patch, closing(Store(store_in(directory), "/")) as store:
        patch.setattr(checksum, "FORMAT", FORMAT + 1)
        with store.write():
            pass
    if command.endswith("catalog"):
        (directory / "catalog.json").unlink()
    before = files_in(directory)
    into = ["--into", tmp_path / "new"] * command.startswith("repair")
    assert exchanged(command.split()[0], "--data-dir", directory, *into) == 1
    said = "".join(capfd.readouterr())
    assert f"has store format {FORMAT + 1}" in said
    assert "damaged" not in said
    assert files_in(directory) == before


def test_the_copies_of_a_newer_node_are_left_alone(tmp_path):
    with closing(CopyDirectory(tmp_path)) as directory:
        directory.mark_format()
        directory.open(1, "/").close()
    assert (tmp_path / "format").read_text() == f"{FORMAT}\n"
    (tmp_path / "format").write_text(f"{FORMAT + 1}\n")
    (tmp_path / "unsynced").write_text("another boot")
    before = files_in(tmp_path)
    with pytest.raises(TooNew, match=f"has store format {FORMAT + 1}"):
        CopyDirectory(tmp_path)
    assert files_in(tmp_path) == before
