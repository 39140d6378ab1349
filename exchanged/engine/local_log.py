"""What a driver needs of the place where its log lives, and the log of a single daemon."""

import asyncio
from pathlib import Path
from typing import Protocol

from exchanged.engine.committer import Committer
from exchanged.log.recovery import Replay
from exchanged.log.store import Commit, Store


class Log(Protocol):
    # Other nodes may take it over. So a start is no restart, and after a failure the driver ends:
    # only a new claim can tell what was stored.
    is_shared: bool

    async def open(self) -> Replay:
        """With all that has been committed. The replay may have steps left."""

    async def commit(self, store: Store, commit: Commit, lone: bool) -> int:
        """Returns the bytes logged, once they cannot be lost. If it raises, they may be stored."""

    def check_ownership(self) -> None:
        """Raises if another may have written to it."""

    def close(self, store: Store) -> None: ...


class LocalLog:
    is_shared = False

    def __init__(self, name: str, path: Path, thorough: bool) -> None:
        self._name = name
        self._path = path
        self._thorough = thorough
        self._committer: Committer | None = None

    async def open(self) -> Replay:
        store = await asyncio.to_thread(Store, self._path, self._name, thorough=self._thorough)
        try:
            replay = Replay(store, self._name)
            self._committer = Committer()
        except BaseException:
            store.close()
            raise
        return replay

    async def commit(self, store: Store, commit: Commit, lone: bool) -> int:
        assert self._committer
        return await self._committer.commit(store, commit, lone)

    def check_ownership(self) -> None:
        """The data directory's lock does."""

    def close(self, store: Store) -> None:
        store.close()
        if self._committer:
            self._committer.close()
        self._committer = None
