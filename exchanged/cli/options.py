"""Input handling for all commands: text, K=V pairs, durations, times, and the connection."""

import contextlib
import enum
import json
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, NoReturn

import typer

from exchanged.cli import credentials
from exchanged.cli.exits import ExitCode, Failure
from exchanged.client import Client, Value

# An unreachable daemon is reported after this long. Once it has answered, the client's full timeout
# applies, to allow for a slow commit or a restart.
_FIRST_CONTACT = timedelta(seconds=3)

_UNITS = {"ms": "milliseconds", "s": "seconds", "m": "minutes", "h": "hours", "d": "days"}
_AMOUNT = re.compile(r"([0-9]+(?:\.[0-9]+)?)(ms|s|m|h|d)")


def text(value: str) -> str:
    try:
        value.encode()
    except UnicodeEncodeError:
        raise typer.BadParameter("it is not valid UTF-8") from None
    return value


def number(value: str) -> int:
    """Parses a sequence, a position or the like, which must fit the API's 64 bits."""
    if not re.fullmatch(r"[0-9]{1,19}", value) or not int(value):
        raise typer.BadParameter(f"{value!r} is not a number from 1 up, of at most 19 digits")
    return int(value)


def duration(value: str) -> timedelta:
    if not re.fullmatch(f"(?:{_AMOUNT.pattern})+", value):
        raise typer.BadParameter(f"{value!r} is not a duration such as 500ms, 3s, 1h30m or 2d")
    try:
        parts = (timedelta(**{_UNITS[unit]: float(n)}) for n, unit in _AMOUNT.findall(value))
        return sum(parts, timedelta())
    except OverflowError:
        raise typer.BadParameter(f"{value!r} is too long") from None


def iso_time(value: str) -> datetime:
    """Parses an ISO 8601 time. A time without an offset is local time."""
    try:
        return datetime.fromisoformat(value).astimezone(UTC)
    except (ValueError, OverflowError, OSError):
        raise typer.BadParameter(f"{value!r} is not a time such as 2030-01-31T09:30") from None


def past_time(value: str) -> datetime:
    """An ISO 8601 time, or a duration ago."""
    try:
        return datetime.now(UTC) - duration(value) if _AMOUNT.match(value) else iso_time(value)
    except (typer.BadParameter, OverflowError):
        raise typer.BadParameter(
            f"{value!r} is not a time such as 2030-01-31T09:30, or 10m for ten minutes ago"
        ) from None


def table(pairs: list[str] | None, option: str) -> dict[str, Value]:
    """Reads K=V as a string and K:=JSON as a typed value."""
    values: dict[str, Value] = {}
    for pair in pairs or ():
        head, equals, value = pair.partition("=")
        key = head.removesuffix(":")
        if not equals or not key:
            raise Failure(ExitCode.USAGE, f"{option} takes K=V or K:=JSON, not {pair!r}")
        if key in values:
            raise Failure(ExitCode.USAGE, f"{option} has {key!r} twice")
        try:
            values[key] = value if key == head else json.loads(value, parse_constant=_not_json)
        except (ValueError, RecursionError) as error:
            raise Failure(
                ExitCode.USAGE,
                f"{option} {head}= is not followed by JSON ({error}); for a string, write {key}=",
            ) from None
    return values


def _not_json(constant: str) -> NoReturn:
    raise ValueError(f"JSON has no {constant}")


def text_argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help, parser=text, show_default=False)


def text_option(flag: str, metavar: str, help: str, envvar: str | None = None) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, parser=text, envvar=envvar)


def number_option(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, parser=number)


def duration_option(flag: str, help: str) -> Any:
    return typer.Option(flag, metavar="DURATION", help=help, parser=duration)


def time_option(flag: str, help: str) -> Any:
    help = f"{help}: ISO 8601, or a duration ago such as 10m."
    return typer.Option(flag, metavar="TIME", help=help, parser=past_time)


def choice_option(flag: str, members: Iterable[enum.Enum]) -> Any:
    """A filter that takes some of an enum's members, and may repeat."""
    by_value = {member.value: member for member in members}
    choices = ", ".join(by_value)

    def choose(value: str) -> enum.Enum:
        if value not in by_value:
            raise typer.BadParameter(f"{value!r} is not one of {choices}")
        return by_value[value]

    noun = flag.removeprefix("--")
    help = f"Only this {noun}: {choices}. May repeat."
    return typer.Option(
        flag, metavar=noun.upper(), help=help, parser=choose, autocompletion=lambda: list(by_value)
    )


At = Annotated[datetime | None, time_option("--at", "As it was at this time")]
Headers = Annotated[
    list[str] | None,
    text_option("--header", "K=V", "A header: K=V is a string, K:=JSON is typed. May repeat."),
]
JsonLines = Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")]
JsonObject = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Server = Annotated[
    str | None,
    text_option(
        "--server",
        "HOST:PORT",
        "The daemon, or nodes with commas between; by default 127.0.0.1:7672.",
        "EXCHANGED_SERVER",
    ),
]
Vhost = Annotated[
    str | None, text_option("--vhost", "NAME", "The virtual host; by default /.", "EXCHANGED_VHOST")
]


@contextlib.contextmanager
def connect(server: str | None, vhost: str | None, *, timeout: float = 30) -> Iterator[Client]:
    try:
        with Client(server, vhost=vhost, timeout=timeout, **credentials.given()) as client:
            client.wait_ready(timeout=_FIRST_CONTACT)
            yield client
    except ValueError as error:
        # The client raises ValueError for a value that it cannot send. Here every value comes from
        # the user, so it is a usage error.
        raise Failure(ExitCode.USAGE, str(error)) from None
