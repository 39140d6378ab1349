"""The `consume` command."""

from datetime import timedelta
from typing import Annotated

import typer

from exchanged.cli.exits import ExitCode, Failure, terminate_as_interrupt
from exchanged.cli.messages import queued_fields
from exchanged.cli.options import Server, Vhost, connect, duration_option, text_argument
from exchanged.cli.output import counted, on_terminal, say, to_json, write
from exchanged.client import Delivery
from exchanged.limits import DEFAULT_PREFETCH, PREFETCH


def consume(
    queue: Annotated[str, text_argument("QUEUE", "The queue to take messages from.")],
    count: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop after this many messages.")
    ] = None,
    timeout: Annotated[
        timedelta | None,
        duration_option("--timeout", "Stop when no message has come for this long, such as 5s."),
    ] = None,
    prefetch: Annotated[
        int, typer.Option(min=1, max=PREFETCH, metavar="N", help="Hold at most this many at once.")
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
    show = _show_json if json else _show_escaped if on_terminal() else _show_exactly
    shown = 0
    with (
        # Dying of SIGTERM would lose the acknowledgements that have not gone out yet.
        terminate_as_interrupt(),
        connect(server, vhost) as client,
        client.consume(queue, prefetch=prefetch, limit=count, idle_timeout=timeout) as deliveries,
    ):
        for delivery in deliveries:
            show(delivery)
            delivery.ack()
            shown += 1
    if count is not None and shown < count:
        raise Failure(ExitCode.TOO_FEW, f"timed out after {shown} of {counted(count, 'message')}")


def _show_exactly(delivery: Delivery) -> None:
    write(delivery.body + b"\n")


def _show_escaped(delivery: Delivery) -> None:
    say(delivery.body.decode(errors="backslashreplace"))


def _show_json(delivery: Delivery) -> None:
    say(to_json(queued_fields(delivery)))
