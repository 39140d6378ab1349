"""`exchanged serve`: reads the settings and runs the daemon."""

import logging
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

import typer

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.options import duration
from exchanged.daemon.settings import Address, Settings, parse_message_size


def _setting(flag: str, metavar: str, parse: Callable[[str], object], help: str) -> Any:
    """A flag that is also a variable: --data-dir is EXCHANGED_DATA_DIR."""

    def parser(text: str) -> object:
        try:
            return parse(text)
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None

    variable = "EXCHANGED_" + flag.removeprefix("--").upper().replace("-", "_")
    return typer.Option(flag, metavar=metavar, parser=parser, envvar=variable, help=help)


def _directory(text: str) -> Path:
    if not text:
        raise ValueError("it is empty")
    return Path(text).expanduser().absolute()


def _heartbeat(text: str) -> timedelta:
    interval = duration(text)
    if not timedelta(milliseconds=100) <= interval <= timedelta(hours=2):
        raise ValueError(f"{text!r} is not between 100ms and 2h")
    return interval


def _default(text: str) -> Any:
    """A default is spelled, and parsed, as a user's value would be."""
    return text


def serve(
    data_dir: Annotated[
        Path, _setting("--data-dir", "DIR", _directory, "Where everything is stored.")
    ] = _default("exchanged-data"),
    listen: Annotated[
        Address, _setting("--listen", "HOST:PORT", Address.parse, "The address for gRPC.")
    ] = _default("127.0.0.1:7672"),
    metrics_listen: Annotated[
        Address,
        _setting("--metrics-listen", "HOST:PORT", Address.parse, "The address for /metrics."),
    ] = _default("127.0.0.1:9672"),
    max_message_size: Annotated[
        int, _setting("--max-message-size", "SIZE", parse_message_size, "The largest body.")
    ] = _default("16MiB"),
    heartbeat: Annotated[
        timedelta,
        _setting(
            "--heartbeat",
            "DURATION",
            _heartbeat,
            "How often a quiet client is pinged, and how long it has to answer.",
        ),
    ] = _default("10s"),
) -> None:
    """Run the broker until SIGTERM or Ctrl-C."""
    # Imported here, so that the other commands start without loading the daemon.
    from exchanged.daemon.process import CannotStart, run

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    try:
        run(Settings(data_dir, listen, metrics_listen, max_message_size, heartbeat.total_seconds()))
    except CannotStart as error:
        raise Failure(ExitCode.FAILED, str(error)) from None
