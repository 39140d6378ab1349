"""The topology as it stood at a past time, rebuilt from a snapshot and the records after it."""

import asyncio
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

from google.protobuf.timestamp_pb2 import Timestamp

from exchanged.engine.commands.inspection import Listing
from exchanged.engine.driver import Driver
from exchanged.errors import Reason, Refused
from exchanged.history import reach, search
from exchanged.history.scan import Scan, parts, pause
from exchanged.state.vhost import State
from exchanged.v1.event_pb2 import Event, Record
from exchanged.v1.snapshot_pb2 import Snapshot

T = TypeVar("T")

_TOPOLOGY = {
    *("exchange_declared", "exchange_deleted"),
    *("queue_declared", "queue_deleted"),
    *("bound", "unbound"),
}
# A rebuilt topology is cached for the later pages of a listing. Only a few are cached, and only
# briefly, since each may be as large as the live one.
_KEPT = 2
_KEPT_SECONDS = 30


class Past:
    def __init__(self) -> None:
        # The key is the virtual host's directory and a log position. Unlike the name, the directory
        # changes when a virtual host is deleted and declared again.
        self._kept: dict[tuple[Path, int], tuple[State, asyncio.TimerHandle]] = {}
        self._rebuilding = asyncio.Lock()

    async def read(self, driver: Driver, at: Timestamp, listing: Listing[T]) -> T:
        moment = reach.nanoseconds("at_time", at)
        if moment >= time.time_ns():
            return await driver.submit(listing)
        last = (await reach.head(driver)).position
        reach.require_time(reach.base(driver), moment)
        key = driver.path, search.position_of_time(driver, moment + 1, last) - 1
        if key not in self._kept:
            async with self._rebuilding:
                if key not in self._kept:
                    self._keep(key, await _rebuild(driver, key[1]))
        state = self._forget(key)
        self._keep(key, state)
        steps = listing.read(state, None)
        try:
            while True:
                next(steps)
                await pause()
        except StopIteration as end:
            page: T = end.value
            return page

    def _keep(self, key: tuple[Path, int], state: State) -> None:
        if len(self._kept) >= _KEPT:
            self._forget(next(iter(self._kept)))
        alarm = asyncio.get_running_loop().call_later(_KEPT_SECONDS, self._forget, key)
        self._kept[key] = state, alarm

    def _forget(self, key: tuple[Path, int]) -> State:
        state, alarm = self._kept.pop(key)
        alarm.cancel()
        return state


async def _rebuild(driver: Driver, position: int) -> State:
    """Rebuilds the topology at a position from the last snapshot up to there.

    If that snapshot is replaced while it is being read, it starts again from the one before.
    """
    while True:
        with driver.reading() as tables:
            snapshots = tables.history().snapshots
        earlier = [each for each in snapshots if each.mark.position <= position]
        if not earlier:
            raise reach.dropped(f"position {position} of the log", snapshots[0].mark)
        try:
            return await _replay(driver, earlier[-1], position)
        except Refused as refusal:
            if refusal.reason != Reason.HISTORY_DROPPED:
                raise


async def _replay(driver: Driver, snapshot: Snapshot, position: int) -> State:
    state = State(driver.name)
    async for part in parts(driver, snapshot):
        for event in part.topology:
            state.apply(event)
    scan = Scan(snapshot.mark.position + 1, _changes, position)
    await scan.run(driver, lambda _, event: state.apply(event))
    return state


def _changes(position: int, record: Record) -> Iterator[Event]:
    return (event for event in record.events if event.WhichOneof("kind") in _TOPOLOGY)
