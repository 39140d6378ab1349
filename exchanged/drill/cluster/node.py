"""One scratch node, across its restarts."""

from contextlib import AsyncExitStack
from pathlib import Path

from exchanged.drill.cluster.calls import PATIENCE
from exchanged.drill.cluster.relay import Relay
from exchanged.drill.cluster.server import ScratchDatabase
from exchanged.drill.processes import Child, Scratch
from exchanged.drill.report import DrillError

_FLAGS = (
    *("--metrics-listen", "127.0.0.1:0"),
    # Small enough that a snapshot and a compaction happen every few seconds.
    *("--retain-bytes", "2MiB"),
    # So that an owner soon drops the consumers that came through a frozen node.
    *("--heartbeat", "3s"),
)


class Node:
    def __init__(self, path: Path, database: ScratchDatabase) -> None:
        path.mkdir()
        self.address = "127.0.0.1:0"
        self.scratch = Scratch(path)
        self.relay = Relay()
        self._database = database
        self._url = ""
        self._child: Child | None = None
        self._life = AsyncExitStack()

    @property
    def process(self) -> Child:
        assert self._child
        return self._child

    async def start(self) -> None:
        """Starts the node. A restart reuses its address."""
        self._url = self._url or self._database.url(await self.relay.listen(self._database.hosts))
        # Pass the URL in a variable: it may hold a password, and any user can see flags.
        serve = self.scratch.run(
            "serve", "--listen", self.address, *_FLAGS, EXCHANGED_CLUSTER=self._url
        )
        self._child = child = await self._life.enter_async_context(serve)
        if not await child.until(lambda: child.address, PATIENCE):
            raise DrillError(f"a node did not serve within {PATIENCE} s")
        self.address = child.address

    def check(self) -> None:
        if self._child:
            self._child.check()

    async def kill(self) -> None:
        self._child = None
        await self._life.aclose()

    async def stop(self) -> None:
        child, self._child = self.process, None
        child.terminate()
        await child.finish(PATIENCE)
        await self._life.aclose()

    async def close(self) -> None:
        await self.kill()
        await self.relay.close()
