import random
from contextlib import closing, suppress

import pytest

from exchanged.log.checksum import Damaged
from exchanged.log.store import Store
from exchanged.maintenance.verify import check
from tests import sample


def files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def test_a_whole_store_passes_and_is_not_touched(data, exchanged):
    before = files(data.directory)
    assert exchanged("verify", "--data-dir", data.directory) == 'virtual host "/": whole\n'
    assert files(data.directory) == before


def test_damage_is_named_with_its_virtual_host_and_place(data, exchanged):
    data.file.write_bytes(data.file.read_bytes().replace(b"the last", b"the lost"))
    said = exchanged("verify", "--data-dir", data.directory, code=1)
    assert f'"/": damaged, in {data.store}\n  the block of messages up to sequence' in said


@pytest.mark.parametrize("tool", [["verify"], ["compact"], ["repair", "--into"]])
def test_a_tool_needs_a_data_directory_that_is_stopped(daemon, exchanged, tmp_path, tool):
    tool = [*tool, tmp_path / "new"] if tool[1:] else tool
    assert "in use" in exchanged(*tool, "--data-dir", daemon.data_dir, code=1)
    assert "not a data directory" in exchanged(*tool, "--data-dir", tmp_path / "typo", code=1)
    assert not list(tmp_path.iterdir())


def change_a_snapshot(tables):
    latest = tables.history().snapshots[-1]
    for number in range(latest.parts):
        part = tables.part(latest.mark.position, number)
        for image in part.queues:
            image.delivered_below += 1
        tables.save_part(latest.mark.position, number, part)


def lose_a_hold(tables):
    tables.named["delays"].delete(tables.named["delays"].keys(b"", 1)[0])


def move_a_hold(tables):
    *_, hold = tables.delays.every_hold()
    tables.named["delays"].delete(tables.named["delays"].keys(b"", 99)[-1])
    hold.due += 1
    tables.delays.add(hold)


@pytest.mark.parametrize(
    ("tamper", "words"),
    [
        (change_a_snapshot, "differ in queue"),
        (lose_a_hold, 'exchange "later" holds 34 messages by the log, and 33'),
        (move_a_hold, "pending by the log, but not in the delay index"),
        (lambda tables: tables.delays.unpin(next(tables.delays.every_hold())), "pins"),
        (lambda tables: tables.messages.drop(*tables.messages.blocks(0, 1)[0]), "not stored: 1"),
    ],
)
def test_parts_that_disagree_are_found_though_every_checksum_is_right(data, tamper, words):
    with closing(Store(data.store, "/")) as store, store.write() as tables:
        tamper(tables)
    assert words in "\n".join(check(data.store, "/"))


def test_a_changed_byte_is_either_harmless_or_reported(data):
    original, dice, reported = data.file.read_bytes(), random.Random(3), 0
    for _ in range(150):
        changed = bytearray(original)
        # LMDB's own bytes are at the start of a page and among the rows at its end.
        offset = dice.choice([dice.randrange(40), dice.randrange(3000, 4096)])
        changed[dice.randrange(0, len(original), 4096) + offset] ^= 1 << dice.randrange(8)
        data.file.write_bytes(changed)
        if check(data.store, "/"):
            reported += 1
            with suppress(Damaged):
                assert sample.contents(data.store) == data.contents
        else:
            assert sample.contents(data.store) == data.contents
    assert reported > 30
