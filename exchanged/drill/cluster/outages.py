"""How each outage is inflicted on a virtual host's owner, and then undone."""

import asyncio
import shutil
import signal
from collections.abc import Awaitable, Callable
from random import Random

from exchanged.drill.cluster.node import Node
from exchanged.drill.report import Outage

# Returns once the virtual host has confirmed a publish that was sent after the call.
WaitForService = Callable[[], Awaitable[None]]

# In seconds.
_WITHIN_LEASE = 0.5, 3
_AFTER_TAKEOVER = 0, 1
_LOSING_TIME = 0.3

# The minimum size of a request whose response is dropped. 0 affects any request. 1,000 affects only
# commits that have messages, which are the ones that are retried.
_LOST_SIZES = 0, 1000, 1000, 1000


async def _kill(node: Node, wait_for_service: WaitForService, _: Random) -> None:
    await node.kill()
    await wait_for_service()
    await node.start()


async def _terminate(node: Node, wait_for_service: WaitForService, _: Random) -> None:
    await node.stop()
    await wait_for_service()
    await node.start()


async def _wipe(node: Node, _: WaitForService, __: Random) -> None:
    """Restarts the node with an empty data directory before its lease has expired."""
    await node.kill()
    shutil.rmtree(node.scratch.data_dir)
    await node.start()


async def _short_freeze(node: Node, _: WaitForService, random: Random) -> None:
    node.process.send(signal.SIGSTOP)
    await asyncio.sleep(random.uniform(*_WITHIN_LEASE))
    node.process.send(signal.SIGCONT)


async def _long_freeze(node: Node, wait_for_service: WaitForService, random: Random) -> None:
    node.process.send(signal.SIGSTOP)
    await wait_for_service()
    await asyncio.sleep(random.uniform(*_AFTER_TAKEOVER))
    node.process.send(signal.SIGCONT)


async def _reset(node: Node, _: WaitForService, __: Random) -> None:
    node.relay.reset()


async def _lost_answer(node: Node, wait_for_service: WaitForService, random: Random) -> None:
    for size in random.sample(_LOST_SIZES, len(_LOST_SIZES)):
        with node.relay.losing_answers(size):
            await asyncio.sleep(_LOSING_TIME)
        await wait_for_service()


async def _silence(node: Node, wait_for_service: WaitForService, random: Random) -> None:
    with node.relay.silent():
        await wait_for_service()
        await asyncio.sleep(random.uniform(*_AFTER_TAKEOVER))


CAUSES: dict[Outage, Callable[[Node, WaitForService, Random], Awaitable[None]]] = {
    Outage.KILL: _kill,
    Outage.TERMINATE: _terminate,
    Outage.WIPE: _wipe,
    Outage.SHORT_FREEZE: _short_freeze,
    Outage.LONG_FREEZE: _long_freeze,
    Outage.RESET: _reset,
    Outage.LOST_ANSWER: _lost_answer,
    Outage.SILENCE: _silence,
}
