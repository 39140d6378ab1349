import os
import random
from contextlib import closing

import pytest

from exchanged.log.directory import Catalog
from exchanged.log.store import Store
from exchanged.log.table import number_key
from exchanged.maintenance.repair import repair
from exchanged.maintenance.verify import check
from tests import sample
from tests.rig import Rig


def repaired(data, name="new"):
    """What repair said, and what the new store holds."""
    target = data.directory.with_name(name)
    said = repair(data.directory, target, data.now, lambda _: None)["/"]
    store = Catalog.read(target).paths(target)["/"]
    assert check(store, "/") == []
    return "\n".join(said), sample.contents(store)


def bodies(contents):
    return {body for each in contents.values() for body in each}


def test_a_whole_store_is_copied(data):
    assert repaired(data) == ("", data.contents)


def test_a_damaged_message_is_named_and_all_else_is_saved(data, exchanged, start_daemon):
    damaged = data.file.read_bytes().replace(b"the last", b"the lost")
    data.file.write_bytes(damaged)
    daemon = start_daemon()
    daemon.kill()
    daemon.data_dir = data.directory.with_name("new")
    said = exchanged("repair", "--data-dir", data.directory, "--into", daemon.data_dir)
    assert 'messages of queue "unread": 1 lost' in said
    assert data.file.read_bytes() == damaged

    consume = ["consume", "unread", "--count", 60, "--server", daemon.start().address]
    assert exchanged(*consume).encode().splitlines() == data.contents["unread"][:-1]


@pytest.mark.parametrize("table", ["snapshots", "delays", "pins", "meta"])
def test_what_is_stored_twice_is_rebuilt_from_the_other_copy(data, table):
    with closing(Store(data.store, "/")) as store, store.write() as tables:
        key = tables.named[table].keys(b"", 1000)[-1]
        tables.named[table].put_row(key, b"garbage")
    said, contents = repaired(data)
    assert "every queued and delayed message is saved" in said
    assert contents == data.contents


def test_a_ttl_outlasts_the_loss_of_its_deadline(data):
    with closing(Store(data.store, "/")) as store, store.write() as tables:
        tables.named["deadlines"].clear()
    assert "never wake" in repaired(data)[0]
    target = data.directory.with_name("new")
    rig = Rig(Catalog.read(target).paths(target)["/"])
    rig.run(2 * sample.YEAR_MS)
    rig.store.close()
    # Only a redriven message has no ttl of its own.
    assert (len(data.contents["ruled"]), len(sample.contents(rig.path)["ruled"])) == (8, 1)


def test_a_file_that_lmdb_cannot_open_is_carved(data):
    data.file.write_bytes(bytes(8192) + data.file.read_bytes()[8192:])
    assert repaired(data)[1] == data.contents


def test_the_messages_of_a_lost_record_are_gathered_in_a_queue(data):
    with closing(Store(data.store, "/")) as store, store.write() as tables:
        position, _ = list(tables.every_record())[-1]
        tables.log.put_row(number_key(position), b"garbage")
    said, contents = repaired(data)
    assert f"lost records of the log: {position}" in said
    assert contents["exchanged.recovered"] == [b"the last"]
    assert bodies(contents) == bodies(data.contents)


@pytest.mark.parametrize("share", [0, 0.3, 0.6, 0.9])
def test_of_a_truncated_file_nothing_is_made_up_and_loss_is_told(data, share):
    os.truncate(data.file, int(data.file.stat().st_size * share))
    said, contents = repaired(data)
    assert bodies(contents) >= bodies(data.contents) or "lost" in said
    assert bool(bodies(contents) & bodies(data.contents)) == bool(share)


def test_no_changed_byte_makes_repair_fail_or_lose_in_silence(data):
    original, dice = data.file.read_bytes(), random.Random(4)
    for n in range(40):
        changed = bytearray(original)
        changed[dice.randrange(0, len(original), 4096) + dice.choice([12, 16, 17, 4000])] ^= 255
        data.file.write_bytes(changed)
        said, contents = repaired(data, f"new-{n}")
        assert bodies(contents) >= bodies(data.contents) or "lost" in said


def test_without_the_catalog_each_store_tells_its_name(data):
    catalog = data.directory / "catalog.json"
    catalog.write_text(catalog.read_text().replace('"/"', '"."'))
    assert repaired(data)[1] == data.contents


def test_it_writes_only_into_a_new_directory(data, exchanged, tmp_path):
    (tmp_path / "used/file").mkdir(parents=True)
    for target, words in [(tmp_path / "used", "not empty"), (data.directory / "new", "inside")]:
        assert words in exchanged("repair", "--data-dir", data.directory, "--into", target, code=1)
