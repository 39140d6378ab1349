"""The steps of an outage: wait for a stable cluster, fail an owner, wait for service to resume."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from random import Random

from exchanged.drill.cluster.calls import PATIENCE, until
from exchanged.drill.cluster.load import Load
from exchanged.drill.cluster.node import Node
from exchanged.drill.cluster.outages import CAUSES
from exchanged.drill.cluster.probe import Probe
from exchanged.drill.report import DrillError, Outage
from exchanged.v1.cluster_pb2 import GetClusterResponse

# In seconds.
_LOAD_TIME = 0.2, 1.0


def plan(random: Random) -> Iterator[tuple[Outage, Random]]:
    """Yields every kind of outage once before repeating any.

    Each has its own random generator, so that its timing cannot change later choices.
    """
    while True:
        for outage in random.sample(list(Outage), len(Outage)):
            yield outage, Random(random.getrandbits(64))


class Rounds:
    def __init__(self, nodes: Sequence[Node], load: Load) -> None:
        self._nodes = nodes
        self._load = load

    async def cause_outage(self, outage: Outage, random: Random) -> float:
        """Causes one outage, and returns the longest gap between its virtual host's confirms."""
        vhost = random.choice(list(self._load.ledgers))
        await self._load.flowing()
        await asyncio.sleep(random.uniform(*_LOAD_TIME))
        owner = (await self._until_stable())[vhost]
        victim = next(node for node in self._nodes if node.address == owner)
        witness = random.choice([node for node in self._nodes if node is not victim])
        probe = Probe(self._load.calls.messaging[witness.address], vhost)

        async def wait_for_service() -> None:
            now = time.monotonic()
            await until(
                lambda: probe.confirmed_send_time > now, f"service, around a {outage}", self._check
            )

        try:
            await wait_for_service()
            await CAUSES[outage](victim, wait_for_service, random)
            await wait_for_service()
            # Also measure any gap while virtual hosts move back to the recovered node.
            await self._until_stable()
            await wait_for_service()
        finally:
            await probe.close()
        return round(probe.longest_gap, 3)

    async def _until_stable(self) -> dict[str, str]:
        """Waits until all nodes are live and all standbys are ready, and returns the owners."""
        deadline = time.monotonic() + PATIENCE
        while not self._is_stable(status := await self._load.calls.status(self._nodes[0].address)):
            self._check()
            if time.monotonic() > deadline:
                raise DrillError(f"the cluster did not settle within {PATIENCE} s")
            await asyncio.sleep(0.1)
        return {vhost.name: vhost.owner for vhost in status.vhosts}

    def _is_stable(self, status: GetClusterResponse) -> bool:
        willing = sum(node.live and not node.draining for node in status.nodes)
        settled = all(vhost.standby_ready and not vhost.moving for vhost in status.vhosts)
        return willing == len(self._nodes) and settled

    def _check(self) -> None:
        for node in self._nodes:
            node.check()
        self._load.check()
