import json
from contextlib import closing

import lmdb
import pytest
from xxhash import xxh3_64_digest, xxh3_64_intdigest

from exchanged.log.checksum import (
    FORMAT,
    Damaged,
    TooNew,
    add_checksum,
    add_checksums,
    verify_checksum,
)
from exchanged.log.directory import DataDirectory
from exchanged.log.table import number_key
from tests.wire import message


def test_a_checksum_notices_any_changed_byte_and_a_wrong_key():
    stored = add_checksum(b"key", b"payload")
    assert verify_checksum(b"key", stored, lambda: "here") == b"payload"
    changed = [stored[:n] + bytes([stored[n] ^ 1]) + stored[n + 1 :] for n in range(len(stored))]
    for key, value in [(b"kez", stored), (b"key", b""), *((b"key", each) for each in changed)]:
        with pytest.raises(Damaged, match="here"):
            verify_checksum(key, value, lambda: "here")


def test_many_checksums_at_once_are_the_same_as_one_by_one():
    rows = {b"": b"a", b"key": b"", b"other": bytes(300)}
    alone = [add_checksum(b"table" + key, payload) for key, payload in rows.items()]
    assert add_checksums(b"table", rows, rows.values()) == alone


def test_rows_that_are_put_together_are_stored_and_noted_as_if_put_one_by_one(rig):
    rows, together, singly = {b"b": b"1", b"a": b""}, {}, {}
    with rig.store.write(together) as tables:
        tables.table("keys").put_many(list(rows), rows.values())
        assert dict(tables.table("keys").get_many([b"a", b"aa", b"b", b"c"])) == rows
    with rig.store.write(singly) as tables:
        for key, payload in rows.items():
            tables.table("keys").put(key, payload)
    assert together == singly


def test_a_value_of_a_newer_format_is_not_read():
    content = bytes([FORMAT + 1]) + b"payload"
    with pytest.raises(TooNew, match=f"format {FORMAT + 1}"):
        verify_checksum(
            b"key", xxh3_64_digest(content, xxh3_64_intdigest(b"key")) + content, lambda: "here"
        )


def test_replay_notices_a_missing_record(rig):
    rig.queue()
    rig.publish(message())
    rig.publish(message())
    rig.store.close()
    with lmdb.open(str(rig.path), max_dbs=9) as environment:
        log = environment.open_db(b"log")
        with environment.begin(log, write=True) as transaction:
            transaction.delete(number_key(2))
    with pytest.raises(Damaged, match="record 2 of the log is missing"):
        rig.restart()


def test_a_change_of_the_catalog_that_was_cut_short_is_cleared_away(tmp_path):
    with closing(DataDirectory(tmp_path)) as directory:
        kept, removed = directory.add("kept"), directory.add("removed")
        directory.remove("removed")
    with closing(DataDirectory(tmp_path)) as directory:
        assert directory.vhosts() == {"kept": kept}
    assert not removed.exists()


@pytest.mark.parametrize(
    "content", [None, "", "[]", json.dumps({"format": 1, "vhosts": {}, "discard": [".."]})]
)
def test_without_a_sound_catalog_nothing_opens_and_nothing_is_removed(tmp_path, content):
    with closing(DataDirectory(tmp_path)) as directory:
        store = directory.add("v")
    (tmp_path / "catalog.json").unlink()
    if content is not None:
        (tmp_path / "catalog.json").write_text(content)
    with pytest.raises(Damaged, match=r"catalog\.json"):
        DataDirectory(tmp_path)
    assert store.exists()
