"""The `consume` command."""

from datetime import timedelta
from typing import Annotated

import typer

from exchanged.cli.exits import ExitCode, Failure, terminate_as_interrupt
from exchanged.cli.messages import queued_fields
from exchanged.cli.options import (
    Server,
    Vhost,
    connect,
    duration_option,
    text_argument,
    text_option,
)
from exchanged.cli.output import counted, on_terminal, say, to_json, write
from exchanged.client import Binding, Delivery, OwnQueue
from exchanged.limits import DEFAULT_PREFETCH, PREFETCH


def consume(
    queue: Annotated[
        str | None, text_argument("[QUEUE]", "The queue to take messages from.")
    ] = None,
    exchange: Annotated[
        str | None,
        text_option("--exchange", "NAME", "Listen to this exchange, through a private queue."),
    ] = None,
    keys: Annotated[
        list[str] | None,
        text_option("--key", "KEY", "Bind that queue with this key; by default #. May repeat."),
    ] = None,
    exclusive: Annotated[
        bool, typer.Option("--exclusive", help="Be the queue's only consumer, or fail.")
    ] = False,
    count: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop after this many messages.")
    ] = None,
    timeout: Annotated[
        timedelta | None,
        duration_option("--timeout", "Stop when no message has come for this long, such as 5s."),
    ] = None,
    prefetch: Annotated[
        int,
        typer.Option(min=1, max=PREFETCH, metavar="N", help="The most unacked messages at once."),
    ] = DEFAULT_PREFETCH,
    json: Annotated[
        bool, typer.Option("--json", help="Print each message as a line of JSON, with its headers.")
    ] = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Print a queue's messages, and acknowledge each once it is written.

    Exits with 5 if --timeout ends it before --count is reached.
    """
    if timeout == timedelta():
        raise Failure(ExitCode.USAGE, "--timeout must be above zero")
    source = _source(queue, exchange, keys)
    show = _show_json if json else _show_escaped if on_terminal() else _show_exactly
    shown = 0
    with (
        # Being killed by SIGTERM would lose the acknowledgements that are not sent yet.
        terminate_as_interrupt(),
        connect(server, vhost) as client,
        client.consume(
            source, prefetch=prefetch, limit=count, idle_timeout=timeout, exclusive=exclusive
        ) as deliveries,
    ):
        for delivery in deliveries:
            show(delivery)
            delivery.ack()
            shown += 1
    if count is not None and shown < count:
        raise Failure(ExitCode.TOO_FEW, f"timed out after {shown} of {counted(count, 'message')}")


def _source(queue: str | None, exchange: str | None, keys: list[str] | None) -> str | OwnQueue:
    if queue is None and exchange is not None:
        return OwnQueue(bindings=[Binding(source=exchange, key=key) for key in keys or ["#"]])
    if queue is None or exchange is not None or keys:
        raise Failure(ExitCode.USAGE, "give either a QUEUE, or --exchange with any --key")
    return queue


def _show_exactly(delivery: Delivery) -> None:
    write(delivery.body + b"\n")


def _show_escaped(delivery: Delivery) -> None:
    say(delivery.body.decode(errors="backslashreplace"))


def _show_json(delivery: Delivery) -> None:
    say(to_json(queued_fields(delivery)))
