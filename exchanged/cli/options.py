"""What the commands share on the way in: text, K=V pairs, durations, and the connection."""

import contextlib
import json
import re
from collections.abc import Iterator
from datetime import timedelta
from typing import Annotated, Any, NoReturn

import typer

from exchanged.cli.exits import ExitCode, Failure
from exchanged.client import Client, Value

# A daemon that is not there is reported soon. One that has answered gets the client's full
# timeout, for a slow commit or a restart.
_FIRST_CONTACT = timedelta(seconds=3)

_UNITS = {"ms": "milliseconds", "s": "seconds", "m": "minutes", "h": "hours", "d": "days"}
_AMOUNT = re.compile(r"([0-9]+(?:\.[0-9]+)?)(ms|s|m|h|d)")


def text(value: str) -> str:
    try:
        value.encode()
    except UnicodeEncodeError:
        raise typer.BadParameter("it is not valid UTF-8") from None
    return value


def duration(value: str) -> timedelta:
    if not re.fullmatch(f"(?:{_AMOUNT.pattern})+", value):
        raise typer.BadParameter(f"{value!r} is not a duration such as 500ms, 3s, 1h30m or 2d")
    try:
        parts = (timedelta(**{_UNITS[unit]: float(n)}) for n, unit in _AMOUNT.findall(value))
        return sum(parts, timedelta())
    except OverflowError:
        raise typer.BadParameter(f"{value!r} is too long") from None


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


Server = Annotated[
    str | None,
    text_option(
        "--server", "HOST:PORT", "The daemon; by default 127.0.0.1:7672.", "EXCHANGED_SERVER"
    ),
]
Vhost = Annotated[
    str | None, text_option("--vhost", "NAME", "The virtual host; by default /.", "EXCHANGED_VHOST")
]


@contextlib.contextmanager
def connect(server: str | None, vhost: str | None) -> Iterator[Client]:
    try:
        with Client(server, vhost=vhost) as client:
            client.wait_ready(timeout=_FIRST_CONTACT)
            yield client
    except ValueError as error:
        # The client's word for a value that it cannot send; here all values are the user's.
        raise Failure(ExitCode.USAGE, str(error)) from None
