"""A TCP relay between one node and the database, for injecting network faults."""

import asyncio
import socket
import struct
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

_LOOPBACK = "127.0.0.1"
_CHUNK = 1 << 18
_NO_LINGER = struct.pack("ii", 1, 0)


@dataclass(eq=False)
class _Link:
    ends: list[asyncio.StreamWriter]
    # If set, the answer to a request of at least this many bytes is lost.
    fatal_size: int | None = None
    loses_answer: bool = False

    def reset(self) -> None:
        for end in self.ends:
            if not end.is_closing():
                with suppress(OSError):
                    raw = end.get_extra_info("socket")
                    raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
                end.transport.abort()


class Relay:
    def __init__(self) -> None:
        self._servers: list[asyncio.Server] = []
        self._links: dict[_Link, asyncio.Task[None]] = {}
        self._passing = asyncio.Event()
        self._passing.set()

    async def listen(self, hosts: Sequence[tuple[str, int]]) -> list[tuple[str, int]]:
        """Listens on a loopback port for each database host, and returns those addresses."""
        for host in hosts:
            server = await asyncio.start_server(partial(self._accept, host), _LOOPBACK, 0)
            self._servers.append(server)
        return [server.sockets[0].getsockname() for server in self._servers]

    async def close(self) -> None:
        for server in self._servers:
            server.close()
        self.reset()
        for task in (tasks := list(self._links.values())):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def reset(self) -> None:
        for link in self._links:
            link.reset()

    @contextmanager
    def losing_answers(self, size: int) -> Iterator[None]:
        """On each open connection, forwards the next request of at least `size` bytes, and then
        resets the connection instead of forwarding the answer.
        """
        for link in self._links:
            link.fatal_size = size
        try:
            yield
        finally:
            for link in self._links:
                link.fatal_size = None

    @contextmanager
    def silent(self) -> Iterator[None]:
        """Holds requests back until the block ends, then delivers them even if the sender has left.

        TCP can do the same, and it is how an old owner's commit arrives after the new owner's
        claim. Answers still pass, or the owner might never send that commit.
        """
        self._passing.clear()
        try:
            yield
        finally:
            self._passing.set()

    def _accept(
        self, host: tuple[str, int], requests: asyncio.StreamReader, node: asyncio.StreamWriter
    ) -> None:
        link = _Link([node])
        self._links[link] = asyncio.create_task(self._carry(link, host, requests))

    async def _carry(
        self, link: _Link, host: tuple[str, int], requests: asyncio.StreamReader
    ) -> None:
        try:
            with suppress(OSError):
                await self._passing.wait()
                answers, database = await asyncio.open_connection(*host)
                link.ends.append(database)
                await asyncio.gather(
                    _pump(requests, database, partial(self._pass_request, link)),
                    _pump(answers, link.ends[0], partial(self._pass_answer, link)),
                )
        finally:
            link.reset()
            del self._links[link]

    async def _pass_request(self, link: _Link, chunk: bytes) -> None:
        await self._passing.wait()
        if link.fatal_size is not None and len(chunk) >= link.fatal_size:
            link.loses_answer = True

    async def _pass_answer(self, link: _Link, _: bytes) -> None:
        if link.loses_answer:
            link.reset()


async def _pump(
    source: asyncio.StreamReader,
    sink: asyncio.StreamWriter,
    before_passing: Callable[[bytes], Awaitable[None]],
) -> None:
    with suppress(OSError):
        while chunk := await source.read(_CHUNK):
            await before_passing(chunk)
            if sink.is_closing():
                break
            sink.write(chunk)
            await sink.drain()
    await before_passing(b"")
    sink.close()
    with suppress(OSError):
        await sink.wait_closed()
