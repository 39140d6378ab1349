"""Output for all commands: lines, tables and JSON, with control characters escaped."""

import base64
import dataclasses
import enum
import json
import math
import os
import re
import select
import sys
from collections.abc import Mapping, Sequence
from datetime import datetime

from rich.cells import cell_len
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from exchanged.cli.exits import ExitCode, Failure

# Control characters, line separators, marks that reorder text, and undecodable bytes.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def escape(text: str) -> str:
    """Escapes line breaks and any other character that a terminal would act on."""
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text)


def on_terminal() -> bool:
    return sys.stdout is not None and sys.stdout.isatty()


def write(data: bytes) -> None:
    """Writes to standard output unbuffered, so all of `data` has left the process on return."""
    if sys.stdout is None:
        raise Failure(ExitCode.FAILED, "standard output is closed")
    descriptor, rest = sys.stdout.fileno(), memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:
            select.select([], [descriptor], [])
        except BrokenPipeError:
            raise Failure(ExitCode.PIPE_CLOSED) from None
        except OSError as error:
            raise Failure(ExitCode.FAILED, f"cannot write the output: {error.strerror}") from None


def say(line: str) -> None:
    _write_text(escape(line) + "\n")


def report(as_json: bool, line: str, **fields: object) -> None:
    """Prints a command's result: `line` for people, or `fields` as one JSON object."""
    say(to_json(fields) if as_json else line)


def complain(line: str) -> None:
    if sys.stderr is not None:
        print(f"exchanged: {escape(line)}", file=sys.stderr)


def _write_text(text: str) -> None:
    write(text.encode(getattr(sys.stdout, "encoding", "utf-8"), "backslashreplace"))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def local_time(time: datetime) -> str:
    """Formats a time in a form that the time options accept."""
    return time.astimezone().isoformat(timespec="milliseconds")


def show_table(headings: Sequence[str], rows: Sequence[Sequence[str | int]]) -> None:
    """Prints a table without truncating. Long cells wrap on a terminal, and nowhere else."""
    cells = [[escape(str(cell)) for cell in row] for row in rows]
    if on_terminal():
        columns = (Column(heading, overflow="fold") for heading in headings)
        table = Table(*columns, box=None, pad_edge=False)
        for row in cells:
            table.add_row(*map(Text, row))
        console = Console()
        with console.capture() as captured:
            console.print(table)
        _write_text(captured.get())
    else:
        cells.insert(0, list(headings))
        widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
        _write_text("".join(_aligned(row, widths) + "\n" for row in cells))


def _aligned(row: list[str], widths: list[int]) -> str:
    padded = (
        cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)
    )
    return "  ".join(padded).rstrip(" ")


def to_json(value: object, *, ascii_only: bool = True) -> str:
    return json.dumps(_plain(value), ensure_ascii=ascii_only)


def _plain(value: object) -> object:
    """Replaces the values that JSON cannot represent."""
    match value:
        case bytes():
            return {"base64": base64.b64encode(value).decode()}
        case datetime():
            return value.isoformat()
        case float() if not math.isfinite(value):
            return json.dumps(value)
        case Mapping():
            return {key: _plain(item) for key, item in value.items()}
        case list():
            return [_plain(item) for item in value]
        case enum.Enum():
            return value.value
        case _ if dataclasses.is_dataclass(value):
            return _plain(vars(value))
        case _:
            return value
