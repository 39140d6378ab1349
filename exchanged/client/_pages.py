"""Lists that come in pages."""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import aclosing
from typing import Protocol, TypeVar

from exchanged.client._connection import Connection

_PAGE_SIZE = 1_000


class _PageRequest(Protocol):
    page_size: int
    page_token: str


class _Page(Protocol):
    next_page_token: str


_Request = TypeVar("_Request", bound=_PageRequest)
_Response = TypeVar("_Response", bound=_Page)
_T = TypeVar("_T")


async def pages(
    connection: Connection, method: Callable[[_Request], Awaitable[_Response]], request: _Request
) -> AsyncIterator[_Response]:
    request.page_size = _PAGE_SIZE
    while True:
        page = await connection.call(method, request)
        yield page
        if not page.next_page_token:
            return
        request.page_token = page.next_page_token


async def flatten(source: AsyncGenerator[list[_T]]) -> AsyncIterator[_T]:
    async with aclosing(source):
        async for page in source:
            for item in page:
                yield item
