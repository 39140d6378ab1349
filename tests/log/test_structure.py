import pytest

from exchanged.log import structure
from exchanged.log.checksum import Damaged
from exchanged.log.store import Store
from tests.wire import message


def damage_the_page_with(file, text):
    """Points the first row of every such page far beyond it."""
    data = bytearray(file.read_bytes())
    for page in range(8192, len(data), 4096):
        rows = page + int.from_bytes(data[page + 14 : page + 16], "little")
        if text in data[rows : page + 4096]:
            data[page + 17] = 255
    file.write_bytes(data)


@pytest.fixture
def large(rig, monkeypatch):
    """A store whose messages count as too many to check at each start."""
    for _ in range(20):
        rig.publish(message(body=b"in a large table"))
    rig.store.close()
    monkeypatch.setattr(structure, "_QUICK_WORK", 10)
    Store(rig.path, "/").close()
    return rig.path


def test_the_list_of_tables_is_checked_however_large_they_are(large):
    damage_the_page_with(large / "data.mdb", b"key_times")
    with pytest.raises(Damaged, match="main DB"):
        Store(large, "/")


def test_a_thorough_opening_checks_the_large_tables_too(large):
    damage_the_page_with(large / "data.mdb", b"in a large table")
    with pytest.raises(Damaged, match="main/messages"):
        Store(large, "/", thorough=True)
