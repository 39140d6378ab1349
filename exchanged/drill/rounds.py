"""The steps of a drill: set up, kill the daemon repeatedly, drain the queues, verify."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager
from random import Random

from exchanged.client import AsyncClient, Binding
from exchanged.drill import traffic
from exchanged.drill.ledger import Ledger
from exchanged.drill.load import Load, until_empty
from exchanged.drill.processes import Child, Scratch
from exchanged.drill.report import DrillError, Phase

_SERVE = (
    *("serve", "--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"),
    # Small enough that snapshots and compactions happen several times a second.
    *("--retain-bytes", "2MiB", "--log-level", "debug"),
)
_TARGET_MIX = [
    *[Phase.LOAD] * 3,
    *[Phase.SNAPSHOT, Phase.COMPACTION, Phase.RECOVERY] * 2,
    Phase.OFFLINE_COMPACT,
]

# All in seconds.
_LOAD_TIME = 0.2, 1.5
_PHASE_TIMEOUT = 3
_PATIENCE = 120


class Rounds:
    def __init__(self, scratch: Scratch, ledger: Ledger, seed: int) -> None:
        self.recoveries: list[float] = []
        self._scratch = scratch
        self._ledger = ledger
        self._random = Random(seed)
        self._bindings: list[Binding] = []
        self._killed = False

    async def kill(self, count: int, landed: Callable[[Phase], None]) -> None:
        async with self._serving() as daemon, _client(daemon) as client:
            self._bindings = await traffic.declare(client)
            await _stop(daemon)
        targets = self._targets()
        while count:
            target = next(targets)
            # Each round has its own generator, so its timing cannot change later rounds' choices.
            random = Random(self._random.getrandbits(64))
            if target is Phase.RECOVERY:
                phase = await self._kill_recovery(random)
            elif target is Phase.OFFLINE_COMPACT:
                phase = await self._kill_offline_compact(random)
            else:
                phase = await self._kill_under_load(target, random)
            if phase:
                self._killed = True
                landed(phase)
                count -= 1

    async def drain(self) -> None:
        async with self._serving() as daemon:
            load = Load(daemon.address, self._ledger, self._random)
            load.start_draining()
            try:
                async with _client(daemon) as client:
                    await until_empty(client, load.check)
                    if await client.list_bindings() != self._bindings:
                        raise DrillError("the bindings are no longer those that were declared")
            finally:
                await load.close()
            await _stop(daemon)

    async def verify(self) -> None:
        async with self._scratch.run("verify") as child:
            await child.finish(_PATIENCE)

    def _targets(self) -> Iterator[Phase]:
        # An empty store has nothing to recover or to compact.
        yield Phase.LOAD
        while True:
            yield from self._random.sample(_TARGET_MIX, len(_TARGET_MIX))

    @asynccontextmanager
    async def _serving(self) -> AsyncIterator[Child]:
        began = time.monotonic()
        async with self._scratch.run(*_SERVE) as daemon:
            if not await daemon.until(lambda: daemon.address, _PATIENCE):
                raise DrillError(f"the daemon did not serve within {_PATIENCE} s")
            if self._killed:
                self.recoveries.append(time.monotonic() - began)
            yield daemon

    async def _kill_under_load(self, target: Phase, random: Random) -> Phase | None:
        seconds, share = random.uniform(*_LOAD_TIME), random.random()
        async with self._serving() as daemon:
            load = Load(daemon.address, self._ledger, random)
            load.start()
            grace = 0
            try:
                await _until_flowing(load)
                await asyncio.sleep(seconds)
                if target is not Phase.LOAD:
                    await self._wait_for_phase(daemon, target, share)
                load.check()
                phase = await _kill(daemon, otherwise=Phase.LOAD)
                grace = 5
            finally:
                await load.close(grace)
        return phase

    async def _wait_for_phase(self, daemon: Child, target: Phase, share: float) -> None:
        """Waits until about the fraction `share` of the phase has passed, or until a timeout."""
        deadline = time.monotonic() + _PHASE_TIMEOUT
        while await daemon.until(lambda: target in daemon.phases, deadline - time.monotonic()):
            await asyncio.sleep(share * self._scratch.durations.get(target, 0))
            if target in daemon.phases:
                return
            share /= 2

    async def _kill_recovery(self, random: Random) -> Phase | None:
        async with self._scratch.run(*_SERVE) as daemon:
            await daemon.until(lambda: daemon.phases or daemon.address, _PATIENCE)
            # Recovery happens only once per start, so aim at its first half to avoid missing it.
            # asyncio.sleep is too coarse for that.
            time.sleep(random.random() / 2 * self._scratch.durations.get(Phase.RECOVERY, 0))
            return await _kill(daemon, otherwise=Phase.OTHER)

    async def _kill_offline_compact(self, random: Random) -> Phase | None:
        """Kills `compact` once it has created its copy. Returns None if it finished first."""
        before = self._scratch.files()
        deadline = time.monotonic() + _PATIENCE
        async with self._scratch.run("compact") as child:
            while not child.ended and self._scratch.files() <= before:
                if time.monotonic() > deadline:
                    raise DrillError(f"`exchanged compact` wrote nothing within {_PATIENCE} s")
                await asyncio.sleep(0.001)
            time.sleep(random.uniform(0, 0.003))
            if not await child.kill():
                await child.finish(_PATIENCE)
                return None
        return Phase.OTHER if self._scratch.files() <= before else Phase.OFFLINE_COMPACT


def _client(daemon: Child) -> AsyncClient:
    return AsyncClient(daemon.address, vhost="/", timeout=_PATIENCE)


async def _stop(daemon: Child) -> None:
    daemon.terminate()
    await daemon.finish(_PATIENCE)


async def _kill(daemon: Child, otherwise: Phase) -> Phase:
    """Kills the daemon, and returns the phase that its log shows it was in."""
    if not await daemon.kill():
        await daemon.finish(_PATIENCE)
        raise DrillError("the daemon stopped by itself")
    return next(reversed(daemon.phases), otherwise)


async def _until_flowing(load: Load) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not load.flowing:
        load.check()
        if time.monotonic() > deadline:
            raise DrillError(f"the daemon confirmed nothing within {_PATIENCE} s")
        await asyncio.sleep(0.01)
