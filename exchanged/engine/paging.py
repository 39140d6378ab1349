"""Cuts lists into pages.

A page token is the last key of its page. So an entry that exists throughout a listing is neither
skipped nor repeated, whatever changes between two pages.
"""

import base64
import heapq
from collections.abc import Callable, Container, Generator, Iterable, Sequence
from operator import itemgetter
from typing import Protocol, TypeVar

from google.protobuf.message import Message

from exchanged import limits
from exchanged.errors import Reason, Refused

T = TypeVar("T")
M = TypeVar("M", bound=Message)

_DEFAULT_SIZE = 100
_MAX_SIZE = 1000
_PAGE_BYTES = limits.MIB
_MARK = b"after:"
_STEP_ITEMS = 2000
# In microseconds.
_ITEM_WORK = 3


class PageRequest(Protocol):
    @property
    def page_size(self) -> int: ...
    @property
    def page_token(self) -> str: ...


def select(
    request: PageRequest,
    items: Iterable[T],
    key: Callable[[T], bytes],
    wanted: Callable[[T], bool] | None = None,
) -> Generator[int, None, list[tuple[bytes, T]]]:
    """Returns the items of the page and one more, with their keys. Yields the cost of each step."""
    start, everything = after(request), list(items)
    best: list[tuple[bytes, T]] = []
    while everything:
        some = everything[-_STEP_ITEMS:]
        del everything[-_STEP_ITEMS:]
        keyed = ((key(item), item) for item in some if not wanted or wanted(item))
        best += (pair for pair in keyed if start is None or pair[0] > start)
        best = heapq.nsmallest(size_of(request) + 1, best, key=itemgetter(0))
        yield _ITEM_WORK * len(some)
    return best


def cut(
    request: PageRequest,
    keyed: Sequence[tuple[bytes, T]],
    render: Callable[[T], M],
    existing: Container[T] | None = None,
) -> tuple[list[M], str]:
    """The page's entries and the token for the next. Items no longer `existing` are left out."""
    entries: list[M] = []
    weight, last = 0, b""
    for index, (key, item) in enumerate(keyed):
        is_full = index == size_of(request)
        entry = render(item) if not is_full and (existing is None or item in existing) else None
        weight += entry.ByteSize() if entry else 0
        if is_full or (entries and weight > _PAGE_BYTES):
            return entries, base64.urlsafe_b64encode(_MARK + last).decode()
        entries += [] if entry is None else [entry]
        last = key
    return entries, ""


def size_of(request: PageRequest) -> int:
    return min(request.page_size or _DEFAULT_SIZE, _MAX_SIZE)


def after(request: PageRequest, size: int | None = None) -> bytes | None:
    """The key in the request's token, which must have `size` bytes if that is given."""
    if not request.page_token:
        return None
    try:
        data = base64.urlsafe_b64decode(request.page_token)
    except ValueError:
        data = b""
    if not data.startswith(_MARK) or size not in (None, len(data) - len(_MARK)):
        raise Refused(
            Reason.INVALID_PAGE_TOKEN,
            "the page token is not one that a list returned; leave it empty to start again",
        )
    return data.removeprefix(_MARK)
