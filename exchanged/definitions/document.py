"""A JSON file whose values can be traced back to their line and column.

The standard parser reads it. Positions are looked up afterwards, and only for mistakes.
"""

import json
import math
import re
from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from exchanged import text
from exchanged.errors import quote

Path = tuple[str | int, ...]

_BLANK = re.compile(r"[ \t\n]*")
_BETWEEN = re.compile(r"[ \t\n]*[,:]?[ \t\n]*")
_PLAIN_KEY = re.compile(r"[A-Za-z_][A-Za-z0-9_-]{0,63}")
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_SURROGATE_ESCAPE = re.compile(r"\\ud[89a-f]", re.IGNORECASE)
_HINTS = (
    (("//", "/*", "#"), "JSON has no comments"),
    (("'", "\u201c", "\u201d", "\u2018"), 'JSON takes only straight double quotes, "'),
    (("```",), "this is a Markdown fence; keep only the JSON inside it"),
    (("\u00a0",), "this is a no-break space; use a plain one"),
    (("\ufeff",), "this is a byte-order mark inside the text; remove it"),
)


class Unreadable(Exception):
    """The file is not valid JSON."""

    def __init__(self, message: str, line: int | None = None, column: int | None = None) -> None:
        super().__init__(message)
        self.line, self.column = line, column


class _WithRepeats(dict[str, Any]):
    repeated: list[str]


class Document:
    def __init__(self, data: bytes) -> None:
        try:
            self._text = text.decode(data)
        except ValueError as error:
            raise Unreadable(str(error)) from None
        self._odd = bool(_SURROGATE_ESCAPE.search(self._text))
        self._children: dict[int, dict[str | int, tuple[int, int]]] = {}
        self._decoder = json.JSONDecoder(
            object_pairs_hook=self._object, parse_float=self._float, parse_constant=self._float
        )
        try:
            self.root: object = self._decoder.decode(self._text)
            # What the parser accepts but is ambiguous: repeated keys, non-finite numbers and lone
            # surrogates.
            self.oddities = list(_oddities(self.root, ())) if self._odd else []
        except json.JSONDecodeError as error:
            raise Unreadable(_syntax(error), error.lineno, error.colno) from None
        except RecursionError:
            raise Unreadable("its lists and objects nest too deeply") from None
        except ValueError:
            raise Unreadable("it has a number with thousands of digits") from None

    def place(self, path: Path) -> tuple[int, int]:
        """Returns the line and column of an item or a key, or of its parent if it is missing."""
        offset = value = self._skip(_BLANK, 0)
        for step in path:
            if value not in self._children:
                self._children[value] = dict(self._scan(value))
            if step not in self._children[value]:
                break
            offset, value = self._children[value][step]
        line = bisect_right(self._line_starts, offset)
        return line, offset - self._line_starts[line - 1] + 1

    @cached_property
    def _line_starts(self) -> list[int]:
        return [0, *(match.end() for match in re.finditer("\n", self._text))]

    def _scan(self, start: int) -> Iterator[tuple[str | int, tuple[int, int]]]:
        """Where each member of a list or an object starts, and where its value does."""
        if (bracket := self._text[start]) not in "[{":
            return
        at, index = self._skip(_BLANK, start + 1), 0
        while self._text[at] not in "]}":
            step: str | int = index
            value = at
            if bracket == "{":
                step, value = self._read(at)
            yield step, (at, value)
            at, index = self._read(value)[1], index + 1

    def _read(self, at: int) -> tuple[Any, int]:
        value, end = self._decoder.raw_decode(self._text, at)
        return value, self._skip(_BETWEEN, end)

    def _skip(self, pattern: re.Pattern[str], at: int) -> int:
        match = pattern.match(self._text, at)
        return match.end() if match else at

    def _object(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = dict(pairs)
        if len(members) == len(pairs):
            return members
        self._odd = True
        marked, last = _WithRepeats(pairs), {key: at for at, (key, _) in enumerate(pairs)}
        marked.repeated = sorted({key for at, (key, _) in enumerate(pairs) if at != last[key]})
        return marked

    def _float(self, literal: str) -> float:
        number = float(literal)
        self._odd |= not math.isfinite(number)
        return number


def _oddities(value: object, path: Path) -> Iterator[tuple[Path, str]]:
    if isinstance(value, _WithRepeats):
        for key in value.repeated:
            yield (*path, key), f"the key {quote(key)} appears more than once; keep one"
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _oddities(key, (*path, key))
            yield from _oddities(item, (*path, key))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _oddities(item, (*path, index))
    elif isinstance(value, float) and not math.isfinite(value):
        yield path, "it is not a finite number"
    elif isinstance(value, str) and _SURROGATE.search(value):
        yield path, "it has a \\u escape that is only half of a surrogate pair"


def _syntax(error: json.JSONDecodeError) -> str:
    """Describes a syntax error without quoting the file, which contains secrets."""
    before, rest = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if not error.doc.strip():
        return "it is empty"
    if not rest.strip():
        return "it ends before the JSON does; it may have been cut short"
    if before.endswith(",") and rest.startswith(("]", "}")):
        return "JSON takes no comma before a closing bracket"
    for starts, hint in _HINTS:
        if rest.startswith(starts):
            return hint
    what = error.msg.removesuffix(" at").removesuffix(" starting")
    return f"this is not JSON: {what[0].lower()}{what[1:]}"


def show_path(path: Path) -> str:
    """Formats a path, such as queues[3].arguments."""
    return "".join(
        f"[{step}]"
        if isinstance(step, int)
        else (f".{step}" if _PLAIN_KEY.fullmatch(step) else f"[{quote(step, 60)}]")
        for step in path
    ).removeprefix(".")
