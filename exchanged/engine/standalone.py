"""The broker of a single daemon: all the virtual hosts of a data directory."""

import asyncio
from collections.abc import AsyncGenerator, Sequence

from exchanged import limits
from exchanged.engine import backup
from exchanged.engine.broker import DEFAULT_VHOST, Broker, deleted, too_many_vhosts
from exchanged.engine.driver import STARTING, STOPPING, Driver
from exchanged.engine.policy import Policy
from exchanged.log.directory import DataDirectory
from exchanged.v1.snapshot_pb2 import BackupFrame


class Standalone(Broker):
    def __init__(self, directory: DataDirectory, policy: Policy) -> None:
        super().__init__()
        self._directory = directory
        self._policy = policy
        if DEFAULT_VHOST not in directory.vhosts():
            directory.add(DEFAULT_VHOST)

    async def start(self, address: str) -> None:
        """Returns once every log has been replayed."""
        for name, path in self._directory.vhosts().items():
            self.drivers[name] = Driver(name, path, self._policy)
        for driver in list(self.drivers.values()):
            await driver.started()
        if self._closed is STARTING:
            self._closed = None

    async def stop(self) -> None:
        self._closed = STOPPING
        async with self._changing:
            await asyncio.gather(*(driver.stop() for driver in self.drivers.values()))

    async def vhost_names(self) -> list[str]:
        self.check_open()
        return list(self.drivers)

    async def backup(self, names: Sequence[str]) -> tuple[int, AsyncGenerator[BackupFrame, None]]:
        drivers = list(dict.fromkeys(map(self.vhost, names or sorted(await self.vhost_names()))))
        return backup.estimated_size(drivers), backup.frames(drivers)

    async def _declare(self, name: str) -> None:
        if name in self.drivers:
            return
        if len(self.drivers) >= limits.VHOSTS:
            raise too_many_vhosts()
        driver = Driver(name, await asyncio.to_thread(self._directory.add, name), self._policy)
        await driver.started()
        self.drivers[name] = driver

    async def _delete(self, name: str) -> None:
        if name not in self.drivers:
            return
        await asyncio.to_thread(self._directory.remove, name)
        await self.drivers.pop(name).stop(deleted(name))
        await asyncio.to_thread(self._directory.sweep)
