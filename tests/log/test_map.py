from contextlib import closing

import pytest

from exchanged.log import store
from exchanged.resources import LimitReached


def test_a_store_whose_map_cannot_grow_goes_on_while_it_has_room(tmp_path, monkeypatch):
    def refuse(size):
        raise LimitReached("no address space")

    with closing(store.Store(tmp_path, "/", create=True)) as opened:
        monkeypatch.setattr(store, "require_address_space", refuse)
        monkeypatch.setattr(store, "_MAP_SLACK", 64 << 30)
        with opened.write() as tables:
            tables.meta.put(b"key", b"value")
        monkeypatch.setattr(store, "_LAST_OF_THE_MAP", 48 << 30)
        with pytest.raises(LimitReached), opened.write():
            pass
        with opened.read() as tables:
            assert bytes(tables.meta.get(b"key")) == b"value"
