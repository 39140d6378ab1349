"""The commands for messages that wait in a delayed exchange: list, cancel and reschedule."""

from datetime import datetime, timedelta
from itertools import islice
from typing import Annotated

import typer

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.messages import message_fields, preview
from exchanged.cli.options import (
    JsonLines,
    JsonObject,
    Server,
    Vhost,
    connect,
    duration_option,
    iso_time,
    number_option,
    text_argument,
    text_option,
)
from exchanged.cli.output import complain, counted, local_time, report, say, show_table, to_json
from exchanged.client import Client, EntryKind, ExchangedError

_TABLE_ROWS = 100
_ENDINGS = {
    EntryKind.RELEASED: "the due time won: {message} fell due at {time}, and was sent on",
    EntryKind.CANCELLED: "{message} was cancelled before, at {time}",
    EntryKind.EXCHANGE_DELETED: "{message} went when the exchange was deleted, at {time}",
}

Exchange = Annotated[str, text_argument("EXCHANGE", "The delayed exchange.")]
Sequence = Annotated[
    int | None, number_option("--sequence", "SEQUENCE", "The message with this sequence.")
]
MessageId = Annotated[str | None, text_option("--message-id", "ID", "All messages with this id.")]


def list_delayed(
    exchange: Exchange,
    count: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help=f"Show this many; by default {_TABLE_ROWS}, or all as JSON."
        ),
    ] = None,
    json: JsonLines = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Show the messages that wait in a delayed exchange, soonest first."""
    with connect(server, vhost) as client:
        waiting = client.list_delayed(exchange)
        if json:
            for held in islice(waiting, count):
                place = {"sequence": held.sequence, "due_time": held.due_time}
                say(to_json(place | message_fields(held.message)))
            return
        rows: list[list[str | int]] = [
            [
                held.sequence,
                local_time(held.due_time),
                held.message.routing_key or '""',
                held.message.message_id,
                preview(held.message.body),
            ]
            for held in islice(waiting, count or _TABLE_ROWS)
        ]
        show_table(["SEQUENCE", "DUE", "KEY", "MESSAGE-ID", "BODY"], rows)
        if count is None and next(waiting, None):
            total = client.get_exchange(exchange).delayed
            complain(f"these are the first {len(rows)} of {total}; see --count and --json")


def cancel(
    exchange: Exchange,
    sequence: Sequence = None,
    message_id: MessageId = None,
    all: Annotated[bool, typer.Option("--all", help="All its delayed messages.")] = False,
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Cancel delayed messages.

    Exits with 6 if the named message was no longer waiting.
    """
    if [sequence is not None, message_id is not None, all].count(True) != 1:
        raise Failure(ExitCode.USAGE, "give one of --sequence, --message-id and --all")
    with connect(server, vhost) as client:
        count = client.cancel_delayed(exchange, sequence=sequence, message_id=message_id, all=all)
        if not count and not all:
            why = _why_gone(client, exchange, sequence, message_id)
            raise Failure(ExitCode.TOO_LATE, f"nothing was cancelled; {why}")
    report(json, f"cancelled {counted(count, 'message')}", cancelled=count)


def reschedule(
    exchange: Exchange,
    sequence: Sequence = None,
    message_id: MessageId = None,
    delay: Annotated[
        timedelta | None, duration_option("--delay", "Due this long from now; 0s is at once.")
    ] = None,
    due: Annotated[
        datetime | None,
        typer.Option(parser=iso_time, metavar="ISO-TIME", help="Due at this time."),
    ] = None,
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Give delayed messages another due time.

    Exits with 6 if the named message was no longer waiting.
    """
    if (sequence is None) == (message_id is None):
        raise Failure(ExitCode.USAGE, "give one of --sequence and --message-id")
    if (delay is None) == (due is None):
        raise Failure(ExitCode.USAGE, "give one of --delay and --due")
    with connect(server, vhost) as client:
        count = client.reschedule_delayed(
            exchange, sequence=sequence, message_id=message_id, due_time=due, delay=delay
        )
        if not count:
            why = _why_gone(client, exchange, sequence, message_id)
            raise Failure(ExitCode.TOO_LATE, f"nothing was rescheduled; {why}")
    report(json, f"rescheduled {counted(count, 'message')}", rescheduled=count)


def _why_gone(client: Client, exchange: str, sequence: int | None, message_id: str | None) -> str:
    """Looks in the log for why nothing matched: the message is gone, or the id is mistyped."""
    message = f'the message with id "{message_id}"' if sequence is None else f"message {sequence}"
    absent = f'{message} is not waiting in exchange "{exchange}"'
    try:
        trace = client.trace(sequence, message_id=message_id)
    except ExchangedError as error:
        return f"{absent}: {error.detail}"
    for entry in reversed(trace.entries):
        if entry.kind in _ENDINGS and entry.exchange == exchange:
            return _ENDINGS[entry.kind].format(message=message, time=local_time(entry.time))
    return f"{absent}; see `exchanged trace`"
