"""The `publish` command."""

import dataclasses
import sys
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.options import (
    Headers,
    JsonObject,
    Server,
    Vhost,
    connect,
    duration_option,
    table,
    text_argument,
    text_option,
)
from exchanged.cli.output import complain, report
from exchanged.client import Outcome
from exchanged.limits import MIB, REQUEST_BYTES


def publish(
    exchange: Annotated[
        str, text_argument("EXCHANGE", "The exchange; '' sends to the queue named by the key.")
    ],
    routing_key: Annotated[str, text_argument("ROUTING_KEY", "The routing key.")],
    body: Annotated[
        str | None, text_argument("BODY", "The body; by default --file or standard input.")
    ] = None,
    file: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="Read the body from a file; - is standard input."),
    ] = None,
    headers: Headers = None,
    delay: Annotated[
        timedelta | None,
        duration_option("--delay", "Its delay in a delayed exchange, such as 3s or 1h30m."),
    ] = None,
    ttl: Annotated[
        timedelta | None, duration_option("--ttl", "How long it may wait in a queue.")
    ] = None,
    idempotency_key: Annotated[
        str, text_option("--idempotency-key", "KEY", "A repeat with this key is not routed.")
    ] = "",
    message_id: Annotated[str, text_option("--message-id", "ID", "Its identifier.")] = "",
    content_type: Annotated[str, text_option("--content-type", "TYPE", "Its media type.")] = "",
    correlation_id: Annotated[
        str, text_option("--correlation-id", "ID", "The request that it answers.")
    ] = "",
    reply_to: Annotated[str, text_option("--reply-to", "NAME", "Where answers should go.")] = "",
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Publish one message, and wait until it is on disk.

    Exits with 4 if the message reached no queue and was not delayed.
    """
    if body is not None and file is not None:
        raise Failure(ExitCode.USAGE, "give a BODY or --file, not both")
    values = table(headers, "--header")
    content = _read(file) if body is None else body.encode()
    with connect(server, vhost) as client:
        receipt = client.publish(
            exchange,
            routing_key,
            content,
            headers=values,
            delay=delay,
            message_id=message_id,
            content_type=content_type,
            correlation_id=correlation_id,
            reply_to=reply_to,
            ttl=ttl,
            idempotency_key=idempotency_key,
        )
    first = receipt.duplicate_of or receipt
    repeat = "duplicate: the first was " if receipt.duplicate_of else ""
    report(
        json,
        f"{repeat}{first.outcome.value} (sequence {first.sequence})",
        **dataclasses.asdict(receipt),
    )
    if first.outcome is Outcome.UNROUTED:
        raise Failure(
            ExitCode.UNROUTED,
            f'the message with key "{routing_key}" reached no queue from exchange "{exchange}"; '
            "`exchanged explain` shows why",
        )


def _read(file: str | None) -> bytes:
    """Stops reading just past the largest request size, since the source may be endless."""
    name = "standard input" if file in (None, "-") else file
    try:
        if file is not None and file != "-":
            with Path(file).open("rb") as source:
                content = source.read(REQUEST_BYTES + 1)
        elif sys.stdin is None:
            raise Failure(ExitCode.USAGE, "give a BODY or --file: standard input is closed")
        else:
            if sys.stdin.isatty():
                complain("reading the body from the terminal; end it with Ctrl-D")
            content = sys.stdin.buffer.read(REQUEST_BYTES + 1)
    except OSError as error:
        raise Failure(ExitCode.FAILED, f"cannot read {name}: {error.strerror}") from None
    if len(content) > REQUEST_BYTES:
        raise Failure(
            ExitCode.FAILED, f"{name} is larger than any request may be, {REQUEST_BYTES // MIB} MiB"
        )
    return content
