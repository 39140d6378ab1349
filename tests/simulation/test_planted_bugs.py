"""Each function breaks the broker in one way. The simulation must notice."""

from contextlib import suppress

import pytest

from exchanged.engine.driver import Driver
from exchanged.errors import Refused
from exchanged.log import compaction
from exchanged.log.seal import Damaged
from exchanged.routing.walk import Routes
from exchanged.state import passes, runs, snapshot
from exchanged.state.queue import Queue
from exchanged.state.sequence_set import SequenceSet
from tests.simulation.disk import InjectedError
from tests.simulation.simulation import Failure, simulate


def snapshot_forgets_returns(monkeypatch):
    images = snapshot._images

    def forgetful(queue):
        for image in images(queue):
            image.ClearField("returns")
            yield image

    monkeypatch.setattr(snapshot, "_images", forgetful)


def snapshot_sees_later_changes(monkeypatch):
    monkeypatch.setattr(Queue, "copy", lambda queue: queue)


def compaction_ignores_unacked(monkeypatch):
    monkeypatch.setattr(Queue, "between", lambda queue, *span: queue.ready.between(*span))


def compaction_ignores_delayed(monkeypatch):
    monkeypatch.setattr(compaction, "span", lambda hold: [])


def delay_ends_a_nanosecond_early(monkeypatch):
    hold = passes._hold
    monkeypatch.setattr(passes, "_hold", lambda to, x, due, *rest: hold(to, x, due - 1, *rest))


def failed_commit_is_confirmed(monkeypatch):
    commit = Driver._commit

    async def heedless(*arguments):
        with suppress(InjectedError):
            await commit(*arguments)

    monkeypatch.setattr(Driver, "_commit", heedless)


def requeue_loses_its_place(monkeypatch):
    first, settle = SequenceSet.first, Queue.settle
    returned = {}

    def noting(queue, sequences, how):
        settle(queue, sequences, how)
        returned[queue.ready] = queue.returns

    def returned_last(ready, size):
        behind = returned.get(ready, ())
        every = runs.each(first(ready, len(ready)))
        return runs.of(sorted(every, key=lambda sequence: sequence in behind)[:size])

    monkeypatch.setattr(Queue, "settle", noting)
    monkeypatch.setattr(SequenceSet, "first", returned_last)


def redelivery_is_not_marked(monkeypatch):
    monkeypatch.setattr(Queue, "redeliveries", lambda queue, sequences: {})


def routes_outlive_their_bindings(monkeypatch):
    monkeypatch.setattr(Routes, "forget", lambda routes: None)


@pytest.mark.parametrize(
    "plant",
    [
        snapshot_forgets_returns,
        snapshot_sees_later_changes,
        compaction_ignores_unacked,
        compaction_ignores_delayed,
        delay_ends_a_nanosecond_early,
        failed_commit_is_confirmed,
        requeue_loses_its_place,
        redelivery_is_not_marked,
        routes_outlive_their_bindings,
    ],
)
def test_a_planted_bug_is_found_with_its_seed(plant, monkeypatch, caplog):
    plant(monkeypatch)
    with pytest.raises(Failure) as failure:
        for seed in range(20):
            simulate(seed, steps=250)
    assert f"make simulate ARGS='--seed {seed} --steps 250'" in str(failure.value)
    # A plant that no longer fits the code would fail the run too, but by an exception of its own.
    assert isinstance(failure.value.__cause__, AssertionError | Damaged | Refused)
    assert not [each for each in caplog.records if each.exc_info and each.name != "asyncio"]
