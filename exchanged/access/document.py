"""Parses a TOML settings file, and locates mistakes in it by line."""

import re
import tomllib
from bisect import bisect_left
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches
from functools import reduce
from itertools import islice
from operator import getitem
from pathlib import Path
from typing import Any, NoReturn, Self, TypeVar

from exchanged import text
from exchanged.errors import quote
from exchanged.resources import limit_behind

T = TypeVar("T")
# The keys and indexes that lead to a value.
Place = tuple[str | int, ...]

_LARGEST = 16 << 20
_MOST_WARNINGS = 20
_STRING_OR_COMMENT = re.compile(r"""'[^']*'|"(?:\\.|[^"\\])*"|#.*""")
_KINDS = {str: "a string in quotes", bool: "true or false", list: "a list", dict: "a table"}


class SettingsError(Exception):
    """A mistake in a settings file. The message is meant for the operator."""


def read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST + 1)
    except OSError as error:
        raise SettingsError(
            f"cannot read {path}: {limit_behind(error) or error.strerror}"
        ) from None
    if len(data) > _LARGEST:
        raise SettingsError(f"{path} is larger than 16 MiB")
    return data


class Document:
    def __init__(self, path: Path, data: bytes) -> None:
        self.path = path
        try:
            self.text = text.decode(data)
            self.values = tomllib.loads(self.text)
        except tomllib.TOMLDecodeError as error:
            raise SettingsError(f"{path}: {error}{_cause_of(error, self.text)}") from None
        except (ValueError, RecursionError) as error:
            raise SettingsError(f"{path}: {error}") from None

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls(path, read(path))

    def get(self, place: Place, kind: type[T]) -> T:
        value = _at(self.values, place)
        if not isinstance(value, kind):
            self.fail(place, f"it must be {_KINDS[kind]}")
        return value

    def table(self, place: Place, known: Collection[str]) -> Mapping[str, Any]:
        table = self.get(place, dict)
        for key in table:
            if key not in known:
                nearest = get_close_matches(key.lower(), known, n=1, cutoff=0.5)
                hint = f"did you mean {nearest[0]}?" if nearest else f"use {', '.join(known)}"
                self.fail((*place, key), f"there is no such key here; {hint}")
        return table

    def fail(self, place: Place, problem: str) -> NoReturn:
        if cause := _misleading(place, _at(self.values, place)):
            problem += f" ({cause})"
        raise SettingsError(self._located(place, problem))

    def misleading_texts(self, place: Place = ()) -> Iterator[tuple[Place, str]]:
        """Yields the keys and strings under `place` that have invisible or lookalike characters."""
        pending = [(place, _at(self.values, place))]
        while pending:
            place, value = pending.pop()
            if cause := _misleading(place, value):
                yield place, cause
            if isinstance(value, dict | list):
                parts = value.items() if isinstance(value, dict) else enumerate(value)
                pending += reversed([((*place, key), each) for key, each in parts])

    def warnings(self, findings: Collection[tuple[Place, str]]) -> list[str]:
        """Formats only the first few findings, since locating one parses the file many times."""
        lines = [self._located(*each) for each in islice(findings, _MOST_WARNINGS)]
        if more := len(findings) - len(lines):
            lines.append(f"{self.path}: further warnings that are not shown: {more}")
        return lines

    def _located(self, place: Place, problem: str) -> str:
        return f"{self.path}, line {self._line_of(place)}: {_show(place)}: {problem}"

    def _line_of(self, place: Place) -> int:
        """tomllib keeps no positions, so bisect for the shortest prefix that defines `place`."""
        lines = self.text.split("\n")

        def reaches(count: int) -> bool:
            # A prefix may end inside a multi-line value, so extend it until it parses.
            for end in range(count, len(lines)):
                with suppress(tomllib.TOMLDecodeError):
                    try:
                        _at(tomllib.loads("\n".join(lines[:end])), place)
                    except LookupError:
                        return False
                    break
            return True

        return bisect_left(range(len(lines)), True, key=reaches)


def _cause_of(error: tomllib.TOMLDecodeError, source: str) -> str:
    """Explains a syntax error at a position that looks correct, such as an invisible character."""
    lines = source.split("\n")
    found = re.search(r"\(at line (\d+), column (\d+)\)$", str(error))
    line = lines[int(found[1]) - 1] if found else lines[-1]
    at_fault = line[int(found[2]) - 1 :][:1] if found else ""
    if line.startswith("```"):
        return ": the line is a Markdown code fence; delete it"
    if cause := text.misleading_character(at_fault):
        return f": that is {cause}"
    if cause := text.misleading_character(_STRING_OR_COMMENT.sub("", line)):
        return f": the line has {cause}"
    if not at_fault.isascii():
        return f": that is {text.describe(at_fault)}, or put the text in quotes"
    return ""


def _misleading(place: Place, value: object) -> str | None:
    for what, each in (("key", place[-1] if place else None), ("value", value)):
        if isinstance(each, str) and (cause := text.misleading_character(each)):
            return f"the {what} has {cause}"
    return None


def _at(values: Any, place: Place) -> Any:
    return reduce(getitem, place, values)


def _show(place: Place) -> str:
    parts = (
        f"[{each}]"
        if isinstance(each, int)
        else "." + (each if re.fullmatch(r"[A-Za-z0-9_-]{1,64}", each) else quote(each, 64))
        for each in place
    )
    return "".join(parts).removeprefix(".")
