"""The broker of a single daemon: all the virtual hosts of a data directory."""

import asyncio
from collections.abc import AsyncGenerator, Sequence

from exchanged import limits
from exchanged.engine import backup
from exchanged.engine.broker import DEFAULT_VHOST, Broker, Unusable, deleted, too_many_vhosts
from exchanged.engine.config import VhostConfig
from exchanged.engine.driver import STARTING, STOPPING, Driver
from exchanged.errors import Reason, Refused, quote
from exchanged.log.directory import DataDirectory
from exchanged.log.store import FILES_PER_STORE, map_size
from exchanged.resources import LimitReached, naming_limits, require_address_space, require_files
from exchanged.v1.snapshot_pb2 import BackupFrame

# The stores must leave this much for the ports, the connections and the heap. A declare needs more
# than a start does, so that a daemon can always start again under the limits that it ran with.
_SPARE_FILES_AT_START = 32
_SPARE_FILES = 128
_SPARE_BYTES_AT_START = 1 << 30
_SPARE_BYTES = 2 << 30


class Standalone(Broker):
    def __init__(self, directory: DataDirectory, config: VhostConfig) -> None:
        super().__init__()
        self._directory = directory
        self._config = config
        stores = {DEFAULT_VHOST: None, **directory.vhosts()}
        try:
            require_files(len(stores) * FILES_PER_STORE + _SPARE_FILES_AT_START)
            require_address_space(sum(map(map_size, stores.values())) + _SPARE_BYTES_AT_START)
        except LimitReached as limit:
            raise _cannot_open(len(stores), limit) from limit
        if DEFAULT_VHOST not in directory.vhosts():
            directory.add(DEFAULT_VHOST)

    async def start(self, address: str) -> None:
        """Returns once every log has been replayed."""
        for name, path in self._directory.vhosts().items():
            self.drivers[name] = Driver(name, path, self._config)
        for driver in list(self.drivers.values()):
            await driver.started()
            if isinstance(driver.failure, LimitReached):
                raise _cannot_open(len(self.drivers), driver.failure)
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
        try:
            with naming_limits():
                require_files(FILES_PER_STORE + _SPARE_FILES)
                require_address_space(map_size() + _SPARE_BYTES)
                self.drivers[name] = await self._create(name)
        except LimitReached as limit:
            raise Refused(
                Reason.TOO_MANY_VHOSTS,
                f"virtual host {quote(name)} was not created, as the daemon has no room for it: "
                f"{limit}; or delete another virtual host",
            ) from limit

    async def _create(self, name: str) -> Driver:
        """If the new virtual host cannot serve, its store is removed again."""
        # An earlier attempt may have been unable even to remove its store.
        path = self._directory.vhosts().get(name)
        path = path or await asyncio.to_thread(self._directory.add, name)
        driver = Driver(name, path, self._config)
        await driver.started()
        try:
            if isinstance(driver.failure, LimitReached):
                raise driver.failure
            driver.serving()
        except (LimitReached, Refused):
            await driver.stop()
            await asyncio.to_thread(self._directory.remove, name)
            await asyncio.to_thread(self._directory.sweep)
            raise
        return driver

    async def _delete(self, name: str) -> None:
        if name not in self.drivers:
            return
        await asyncio.to_thread(self._directory.remove, name)
        await self.drivers.pop(name).stop(deleted(name))
        await asyncio.to_thread(self._directory.sweep)


def _cannot_open(count: int, limit: LimitReached) -> Unusable:
    what = "the virtual host" if count == 1 else f"the {count} virtual hosts"
    return Unusable(f"cannot open {what}: {limit}")
