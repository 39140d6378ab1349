"""The virtual hosts as the doors see them, on a single daemon or on a node of a cluster."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Sequence
from typing import Any

from exchanged import limits
from exchanged.engine.driver import STARTING, Driver
from exchanged.errors import Reason, Refused, quote
from exchanged.resources import limit_behind
from exchanged.v1.cluster_pb2 import GetClusterResponse
from exchanged.v1.snapshot_pb2 import BackupFrame

DEFAULT_VHOST = "/"
_ALONE = Refused(Reason.NOT_A_CLUSTER, "this daemon is no node of a cluster: it has no --cluster")


class Unusable(Exception):
    """The broker cannot start, or cannot go on. The text is for the operator."""


class Broker(ABC):
    is_cluster = False

    def __init__(self) -> None:
        # The virtual hosts that this daemon serves, by name.
        self.drivers: dict[str, Driver] = {}
        # The nodes of a cluster authenticate to each other with this.
        self.secret = ""
        self._closed: Refused | None = STARTING
        self._changing = asyncio.Lock()

    @abstractmethod
    async def start(self, address: str) -> None:
        """`address` is where others reach this daemon."""

    async def run(self, health: Callable[[bool], Awaitable[None]]) -> None:
        """Runs from the start until it is cancelled after the stop. It may raise Unusable."""
        await asyncio.Event().wait()

    @abstractmethod
    async def stop(self) -> None: ...

    def check_open(self) -> None:
        if self._closed:
            raise self._closed.fresh()

    def vhost(self, name: str) -> Driver:
        self.check_open()
        driver = self.drivers.get(name or DEFAULT_VHOST)
        if driver is None:
            limits.check_name("the virtual host name", name)
            raise Refused(
                Reason.VHOST_NOT_FOUND, f"there is no virtual host {quote(name)}; declare it first"
            )
        return driver

    async def owner_of(self, vhost: str, afresh: bool = False, wait: bool = True) -> str | None:
        """The other node that serves the virtual host, if any. `afresh` asks the database again,
        and `wait` waits briefly if the virtual host is changing owners."""
        return None

    @abstractmethod
    async def vhost_names(self) -> list[str]: ...

    @abstractmethod
    async def backup(self, names: Sequence[str]) -> tuple[int, AsyncGenerator[BackupFrame, None]]:
        """Returns the backup's estimated size and its frames. No names means all virtual hosts."""

    async def cluster(self) -> GetClusterResponse:
        raise _ALONE.fresh()

    async def drain(self, address: str, undo: bool) -> None:
        raise _ALONE.fresh()

    async def declare_vhost(self, name: str) -> None:
        limits.check_name("the virtual host name", name)
        await self._change(self._declare, name or DEFAULT_VHOST)

    async def delete_vhost(self, name: str) -> None:
        limits.check_name("the virtual host name", name)
        if name in ("", DEFAULT_VHOST):
            raise Refused(Reason.RESERVED_NAME, 'virtual host "/" always exists')
        await self._change(self._delete, name)

    async def _change(self, change: Callable[[str], Coroutine[Any, Any, None]], name: str) -> None:
        """Changes run one at a time, and each is finished even if its caller goes away."""

        async def alone() -> None:
            async with self._changing:
                self.check_open()
                try:
                    await change(name)
                except Refused:
                    raise
                except Exception as error:
                    cause = limit_behind(error) or error
                    raise Refused(
                        Reason.COMMIT_FAILED,
                        f"the change to virtual host {quote(name)} could not be stored: {cause}",
                    ) from error

        await asyncio.shield(alone())

    @abstractmethod
    async def _declare(self, name: str) -> None: ...

    @abstractmethod
    async def _delete(self, name: str) -> None: ...


def too_many_vhosts() -> Refused:
    detail = f"the limit is {limits.VHOSTS} virtual hosts; delete one first"
    return Refused(Reason.TOO_MANY_VHOSTS, detail)


def deleted(name: str) -> Refused:
    return Refused(Reason.VHOST_NOT_FOUND, f"virtual host {quote(name)} was deleted")


def moving(name: str) -> Refused:
    detail = f"virtual host {quote(name)} is changing owners; try again shortly"
    return Refused(Reason.VHOST_MOVING, detail)
