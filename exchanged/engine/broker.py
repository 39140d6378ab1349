"""All the virtual hosts of a data directory, each with its driver."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from exchanged import limits
from exchanged.engine.driver import STARTING, STOPPING, Driver
from exchanged.engine.machine import Command
from exchanged.engine.policy import Policy
from exchanged.errors import Reason, Refused, quote
from exchanged.log.directory import DataDirectory

DEFAULT_VHOST = "/"


class Broker:
    def __init__(self, directory: DataDirectory, policy: Policy) -> None:
        self.drivers: dict[str, Driver] = {}
        self._directory = directory
        self._policy = policy
        self._closed: Refused | None = STARTING
        self._changing = asyncio.Lock()
        if DEFAULT_VHOST not in directory.vhosts():
            directory.add(DEFAULT_VHOST)

    async def start(self) -> None:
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

    def vhost(self, name: str) -> Driver:
        self.check_open()
        driver = self.drivers.get(name or DEFAULT_VHOST)
        if driver is None:
            limits.check_name("the virtual host name", name)
            raise Refused(
                Reason.VHOST_NOT_FOUND, f"there is no virtual host {quote(name)}; declare it first"
            )
        return driver

    def last_in_line(self, vhost: str) -> Command | None:
        driver = None if self._closed else self.drivers.get(vhost or DEFAULT_VHOST)
        return driver.machine.last_in_line if driver and driver.machine else None

    def vhost_names(self) -> list[str]:
        self.check_open()
        return list(self.drivers)

    async def declare_vhost(self, name: str) -> None:
        limits.check_name("the virtual host name", name)
        await self._change(self._declare, name or DEFAULT_VHOST)

    async def delete_vhost(self, name: str) -> None:
        limits.check_name("the virtual host name", name)
        if name in ("", DEFAULT_VHOST):
            raise Refused(Reason.RESERVED_NAME, 'virtual host "/" always exists')
        await self._change(self._delete, name)

    async def _change(self, change: Callable[[str], Coroutine[Any, Any, None]], name: str) -> None:
        """One at a time, and to its end even if the caller goes away."""

        async def alone() -> None:
            async with self._changing:
                self.check_open()
                try:
                    await change(name)
                except Refused:
                    raise
                except Exception as error:
                    raise Refused(
                        Reason.COMMIT_FAILED,
                        f"the change to virtual host {quote(name)} could not be stored: {error}",
                    ) from error

        await asyncio.shield(alone())

    async def _declare(self, name: str) -> None:
        if name in self.drivers:
            return
        if len(self.drivers) >= limits.VHOSTS:
            raise Refused(
                Reason.TOO_MANY_VHOSTS,
                f"the limit is {limits.VHOSTS} virtual hosts; delete one first",
            )
        driver = Driver(name, await asyncio.to_thread(self._directory.add, name), self._policy)
        await driver.started()
        self.drivers[name] = driver

    async def _delete(self, name: str) -> None:
        if name not in self.drivers:
            return
        await asyncio.to_thread(self._directory.remove, name)
        why = Refused(Reason.VHOST_NOT_FOUND, f"virtual host {quote(name)} was deleted")
        await self.drivers.pop(name).stop(why)
        await asyncio.to_thread(self._directory.sweep)

    def check_open(self) -> None:
        if self._closed:
            raise self._closed.fresh()
