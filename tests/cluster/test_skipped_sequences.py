"""A log that a cluster has made to skip sequences, in a single daemon's store."""

from contextlib import closing

import pytest

from exchanged.log.checksum import Damaged
from exchanged.log.commit import Commit
from exchanged.log.recovery import Replay, finish
from exchanged.log.store import Store
from exchanged.maintenance.lenient import LenientReplay
from exchanged.v1.event_pb2 import Event, Pass, Record


def store_with(path, routed):
    store = Store(path, "/", create=True)
    store.append(Commit(Record(events=[Event(published=routed)]), position=1))
    return closing(store)


def test_skipped_sequences_are_neither_damage_nor_a_loss(tmp_path):
    with store_with(tmp_path, Pass(first_sequence=10**15)) as store:
        finish((replay := Replay(store, "/")).steps())
        with store.read() as tables:
            lenient = LenientReplay(tables, "/")
    assert replay.state.next_sequence == lenient.state.next_sequence == 10**15
    assert lenient.unplaced == []


@pytest.mark.parametrize("routed", [Pass(first_sequence=2, count=1), Pass(first_sequence=0)])
def test_only_a_pass_without_messages_may_skip_and_only_forwards(tmp_path, routed):
    with store_with(tmp_path, routed) as store, pytest.raises(Damaged, match="where 1 is next"):
        finish(Replay(store, "/").steps())
