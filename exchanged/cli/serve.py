"""`exchanged serve`: reads the settings and runs the daemon."""

import logging
import os
import re
import signal
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

import typer

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.options import duration
from exchanged.cli.settings_file import defaults_in
from exchanged.daemon import logs
from exchanged.daemon.settings import (
    Address,
    Settings,
    parse_database,
    parse_message_size,
    parse_size,
)
from exchanged.engine.config import VhostConfig, nanoseconds

# The parser of every setting, for checking a settings file.
_PARSERS: dict[str, Callable[[str], object]] = {}


def parser_of(parse: Callable[[str], object]) -> Callable[[str], object]:
    def parser(text: str) -> object:
        try:
            return parse(text)
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None

    return parser


def setting(flag: str, metavar: str, parse: Callable[[str], object], help: str, **more: Any) -> Any:
    """Defines a flag with an environment variable: --data-dir has EXCHANGED_DATA_DIR."""
    parser = _PARSERS[flag.removeprefix("--")] = parser_of(parse)
    variable = "EXCHANGED_" + flag.removeprefix("--").upper().replace("-", "_")
    return typer.Option(flag, metavar=metavar, parser=parser, envvar=variable, help=help, **more)


def directory(text: str) -> Path:
    if not text:
        raise ValueError("it is empty")
    if "\0" in text:
        raise ValueError("it has a NUL character")
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        raise ValueError("this locale cannot spell the name; set LC_ALL=C.UTF-8") from None
    return Path(os.path.expanduser(text)).absolute()  # noqa: PTH111  # Path's raises on a stray ~.


def config_option(help: str, only: str | None = None) -> Any:
    """The file's values become the command's defaults, so a flag or a variable still wins."""

    def read(context: typer.Context, path: Path | None) -> Path | None:
        if path and not context.resilient_parsing:
            context.default_map = defaults_in(path, _PARSERS, only)
        return path

    return setting("--config", "FILE", directory, help, is_eager=True, callback=read)


def _heartbeat(text: str) -> timedelta:
    interval = duration(text)
    if not timedelta(milliseconds=100) <= interval <= timedelta(hours=2):
        raise ValueError(f"{text!r} is not between 100ms and 2h")
    return interval


def _level(text: str) -> str:
    if text.lower() not in ("debug", "info", "warning", "error"):
        raise ValueError(f"{text!r} is not debug, info, warning or error")
    return text.upper()


def _format(text: str) -> str:
    if text.lower() not in ("text", "json"):
        raise ValueError(f"{text!r} is not text or json")
    return text.lower()


def _count(text: str) -> int:
    if not re.fullmatch("[0-9]{1,12}", text.strip()) or not int(text):
        raise ValueError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def _default(text: str) -> Any:
    """Lets a default be written as text, which Typer then parses like a user's value."""
    return text


DEFAULT_DATA_DIR = _default("exchanged-data")


def serve(
    config: Annotated[
        Path | None, config_option("A TOML file with users, and with defaults for these flags.")
    ] = None,
    data_dir: Annotated[
        Path, setting("--data-dir", "DIR", directory, "Where everything is stored.")
    ] = DEFAULT_DATA_DIR,
    listen: Annotated[
        Address, setting("--listen", "HOST:PORT", Address.parse, "The address for gRPC.")
    ] = _default("127.0.0.1:7672"),
    amqp_listen: Annotated[
        Address | None,
        setting("--amqp-listen", "HOST:PORT", Address.parse, "The address for AMQP 0-9-1."),
    ] = None,
    metrics_listen: Annotated[
        Address,
        setting("--metrics-listen", "HOST:PORT", Address.parse, "The address for /metrics."),
    ] = _default("127.0.0.1:9672"),
    tls_cert: Annotated[
        Path | None, setting("--tls-cert", "FILE", directory, "The daemon's certificate chain.")
    ] = None,
    tls_key: Annotated[
        Path | None, setting("--tls-key", "FILE", directory, "The private key of --tls-cert.")
    ] = None,
    tls_client_ca: Annotated[
        Path | None,
        setting("--tls-client-ca", "FILE", directory, "Clients need a certificate from this CA."),
    ] = None,
    insecure: Annotated[
        bool,
        typer.Option(
            "--insecure/--no-insecure",
            envvar="EXCHANGED_INSECURE",
            help="Listen beyond loopback even without TLS and users.",
        ),
    ] = False,
    cluster: Annotated[
        str | None,
        setting(
            "--cluster", "URL", parse_database, "Join the cluster in this PostgreSQL database."
        ),
    ] = None,
    advertise: Annotated[
        Address | None,
        setting(
            "--advertise",
            "HOST:PORT",
            Address.parse,
            "Where others reach this node; by default --listen.",
        ),
    ] = None,
    cluster_ca: Annotated[
        Path | None,
        setting("--cluster-ca", "FILE", directory, "The CA of the other nodes' certificates."),
    ] = None,
    max_streams: Annotated[
        int, setting("--max-streams", "COUNT", _count, "The most open streams of one user.")
    ] = _default("10000"),
    max_exchanges: Annotated[
        int, setting("--max-exchanges", "COUNT", _count, "The most exchanges in a virtual host.")
    ] = _default(str(VhostConfig.max_exchanges)),
    max_queues: Annotated[
        int, setting("--max-queues", "COUNT", _count, "The most queues in a virtual host.")
    ] = _default(str(VhostConfig.max_queues)),
    max_bindings: Annotated[
        int, setting("--max-bindings", "COUNT", _count, "The most bindings in a virtual host.")
    ] = _default(str(VhostConfig.max_bindings)),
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
        setting("--dedup-window", "DURATION", duration, "How long idempotency keys are kept."),
    ] = _default("10m"),
    min_free: Annotated[
        int, setting("--min-free", "SIZE", parse_size, "Refuse publishes below this free space.")
    ] = _default("256MiB"),
    log_level: Annotated[
        str, setting("--log-level", "LEVEL", _level, "debug, info, warning or error.")
    ] = _default("info"),
    log_format: Annotated[
        str, setting("--log-format", "FORMAT", _format, "text or json.")
    ] = _default("text"),
) -> None:
    """Run the broker until SIGTERM or Ctrl-C."""
    # Ignore SIGHUP until the daemon installs its reload handler, or it would end the process.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    # Imported here, so that the other commands start without loading the daemon.
    from exchanged.daemon.process import run
    from exchanged.engine.broker import Unusable

    logs.set_up(log_level, as_json=log_format == "json")
    vhost_config = VhostConfig(
        retain_ns=nanoseconds(retain),
        retain_bytes=retain_bytes,
        min_free=min_free,
        dedup_ns=nanoseconds(dedup_window),
        max_exchanges=max_exchanges,
        max_queues=max_queues,
        max_bindings=max_bindings,
    )
    settings = Settings(
        data_dir=data_dir,
        listen=listen,
        amqp_listen=amqp_listen,
        metrics_listen=metrics_listen,
        max_message_size=max_message_size,
        heartbeat_seconds=heartbeat.total_seconds(),
        vhost_config=vhost_config,
        max_streams=max_streams,
        config=config,
        tls_cert=tls_cert,
        tls_key=tls_key,
        tls_client_ca=tls_client_ca,
        insecure=insecure,
        cluster=cluster,
        advertise=advertise,
        cluster_ca=cluster_ca,
    )
    try:
        run(settings)
    except Unusable as error:
        if log_format == "text":
            raise Failure(ExitCode.FAILED, str(error)) from None
        logging.getLogger(__name__).error("%s", error)
        raise typer.Exit(ExitCode.FAILED) from None
