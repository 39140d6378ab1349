"""`exchanged serve`: reads the settings and runs the daemon."""

import logging
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

import typer

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.options import duration
from exchanged.daemon.settings import Address, Settings, parse_message_size, parse_size
from exchanged.engine.policy import Policy, nanoseconds


def parser_of(parse: Callable[[str], object]) -> Callable[[str], object]:
    def parser(text: str) -> object:
        try:
            return parse(text)
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None

    return parser


def setting(flag: str, metavar: str, parse: Callable[[str], object], help: str) -> Any:
    """A flag that is also a variable: --data-dir is EXCHANGED_DATA_DIR."""
    variable = "EXCHANGED_" + flag.removeprefix("--").upper().replace("-", "_")
    return typer.Option(flag, metavar=metavar, parser=parser_of(parse), envvar=variable, help=help)


def directory(text: str) -> Path:
    if not text:
        raise ValueError("it is empty")
    return Path(text).expanduser().absolute()


def _heartbeat(text: str) -> timedelta:
    interval = duration(text)
    if not timedelta(milliseconds=100) <= interval <= timedelta(hours=2):
        raise ValueError(f"{text!r} is not between 100ms and 2h")
    return interval


def _level(text: str) -> str:
    if text.lower() not in ("debug", "info", "warning", "error"):
        raise ValueError(f"{text!r} is not debug, info, warning or error")
    return text.upper()


def _default(text: str) -> Any:
    """A default is spelled, and parsed, as a user's value would be."""
    return text


DEFAULT_DATA_DIR = _default("exchanged-data")


def serve(
    data_dir: Annotated[
        Path, setting("--data-dir", "DIR", directory, "Where everything is stored.")
    ] = DEFAULT_DATA_DIR,
    listen: Annotated[
        Address, setting("--listen", "HOST:PORT", Address.parse, "The address for gRPC.")
    ] = _default("127.0.0.1:7672"),
    metrics_listen: Annotated[
        Address,
        setting("--metrics-listen", "HOST:PORT", Address.parse, "The address for /metrics."),
    ] = _default("127.0.0.1:9672"),
    max_message_size: Annotated[
        int, setting("--max-message-size", "SIZE", parse_message_size, "The largest body.")
    ] = _default("16MiB"),
    heartbeat: Annotated[
        timedelta,
        setting(
            "--heartbeat",
            "DURATION",
            _heartbeat,
            "How often a quiet client is pinged, and how long it has to answer.",
        ),
    ] = _default("10s"),
    retain: Annotated[
        timedelta, setting("--retain", "DURATION", duration, "How long settled history is kept.")
    ] = _default("24h"),
    retain_bytes: Annotated[
        int,
        setting("--retain-bytes", "SIZE", parse_size, "How much history a virtual host keeps."),
    ] = _default("1GiB"),
    dedup_window: Annotated[
        timedelta,
        setting("--dedup-window", "DURATION", duration, "How long an idempotency key counts."),
    ] = _default("10m"),
    min_free: Annotated[
        int, setting("--min-free", "SIZE", parse_size, "Refuse publishes below this much disk.")
    ] = _default("256MiB"),
    log_level: Annotated[
        str, setting("--log-level", "LEVEL", _level, "debug, info, warning or error.")
    ] = _default("info"),
) -> None:
    """Run the broker until SIGTERM or Ctrl-C."""
    # Imported here, so that the other commands start without loading the daemon.
    from exchanged.daemon.process import CannotStart, run

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("exchanged").setLevel(log_level)
    policy = Policy(nanoseconds(retain), retain_bytes, min_free, nanoseconds(dedup_window))
    seconds = heartbeat.total_seconds()
    try:
        run(Settings(data_dir, listen, metrics_listen, max_message_size, seconds, policy))
    except CannotStart as error:
        raise Failure(ExitCode.FAILED, str(error)) from None
