"""Cuts lists into pages. A token is the last key of its page, so changes between two pages
neither skip nor repeat an entry that was there throughout."""

import base64
import heapq
from collections.abc import Callable, Iterable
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


class PageRequest(Protocol):
    @property
    def page_size(self) -> int: ...
    @property
    def page_token(self) -> str: ...


def page(
    request: PageRequest, items: Iterable[T], key: Callable[[T], bytes], render: Callable[[T], M]
) -> tuple[list[M], str]:
    """The entries, and the token for the next page."""
    size = size_of(request)
    keyed: Iterable[tuple[bytes, T]] = ((key(item), item) for item in items)
    if request.page_token:
        after = read_token(request.page_token)
        keyed = (pair for pair in keyed if pair[0] > after)
    entries: list[M] = []
    weight, last = 0, b""
    for item_key, item in heapq.nsmallest(size + 1, keyed, key=itemgetter(0)):
        entry = render(item) if len(entries) < size else None
        weight += entry.ByteSize() if entry else 0
        if entry is None or (entries and weight > _PAGE_BYTES):
            return entries, base64.urlsafe_b64encode(_MARK + last).decode()
        entries.append(entry)
        last = item_key
    return entries, ""


def size_of(request: PageRequest) -> int:
    return min(request.page_size or _DEFAULT_SIZE, _MAX_SIZE)


def read_token(token: str, size: int | None = None) -> bytes:
    try:
        data = base64.urlsafe_b64decode(token)
    except ValueError:
        data = b""
    if not data.startswith(_MARK) or size not in (None, len(data) - len(_MARK)):
        raise Refused(
            Reason.INVALID_PAGE_TOKEN,
            "the page token is not one that a list returned; leave it empty to start again",
        )
    return data.removeprefix(_MARK)
