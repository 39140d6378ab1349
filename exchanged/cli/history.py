"""The commands that read history: log and trace."""

from datetime import datetime
from typing import Annotated

import typer

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.messages import message_fields
from exchanged.cli.options import (
    JsonLines,
    JsonObject,
    Server,
    Vhost,
    choice_option,
    connect,
    number,
    number_option,
    text_option,
    time_option,
)
from exchanged.cli.output import local_time, say, to_json
from exchanged.cli.wording import flags, sentence
from exchanged.client import EntryKind, Exchange, LogEntry, Outcome, Whereabouts

_KINDS = [kind for kind in EntryKind if kind is not EntryKind.UNSPECIFIED]


def log(
    position: Annotated[
        int | None, number_option("--position", "N", "Start at this position.")
    ] = None,
    since: Annotated[datetime | None, time_option("--since", "Start at this time")] = None,
    until: Annotated[datetime | None, time_option("--until", "Stop before this time")] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Wait for more. Without a start, begin now.")
    ] = False,
    kinds: Annotated[list[EntryKind] | None, choice_option("--kind", _KINDS)] = None,
    exchange: Annotated[
        str | None, text_option("--exchange", "NAME", "Only entries about this exchange.")
    ] = None,
    queue: Annotated[
        str | None, text_option("--queue", "NAME", "Only entries about this queue.")
    ] = None,
    outcomes: Annotated[list[Outcome] | None, choice_option("--outcome", Outcome)] = None,
    bodies: Annotated[bool, typer.Option("--bodies", help="Show the bodies too.")] = False,
    json: JsonLines = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Show what has happened, oldest first."""
    if position is not None and since is not None:
        raise Failure(ExitCode.USAGE, "give --position or --since, not both")
    with connect(server, vhost) as client:
        if follow and position is None and since is None:
            position = client.history().last_position + 1
        for entry in client.read_log(
            position=position,
            since=since,
            until=until,
            follow=follow,
            kinds=kinds or (),
            exchange=exchange,
            queue=queue,
            outcomes=outcomes or (),
            bodies=bodies,
        ):
            say(to_json(_fields(entry, bodies)) if json else _line(entry, bodies))


def trace(
    sequence: Annotated[
        int | None,
        typer.Argument(metavar="SEQUENCE", parser=number, help="Any sequence that it has had."),
    ] = None,
    message_id: Annotated[
        str | None, text_option("--message-id", "ID", "Every message with this id.")
    ] = None,
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Show everything that happened to a message, and where it is now."""
    if (sequence is None) == (message_id is None):
        raise Failure(ExitCode.USAGE, "give one of SEQUENCE and --message-id")
    with connect(server, vhost) as client:
        traced = client.trace(sequence, message_id=message_id)
    if json:
        say(
            to_json(vars(traced) | {"entries": [_fields(entry, False) for entry in traced.entries]})
        )
        return
    if traced.incomplete_before:
        say(f"what happened before {local_time(traced.incomplete_before)} is no longer retained")
    for entry in traced.entries:
        say(_line(entry, False))
    if traced.truncated:
        say("the story is too long, and the rest is left out; see `exchanged log`")
    for place in traced.now:
        say(f"now: {_whereabouts(place)}")
    if not traced.now and not traced.truncated:
        say("now: in no queue and no delay")


def _line(entry: LogEntry, body: bool) -> str:
    return f"{local_time(entry.time)}  {entry.position}  {sentence(entry, body=body)}"


def _fields(entry: LogEntry, body: bool) -> dict[str, object]:
    fields = dict(vars(entry))
    if entry.message:
        fields["message"] = message_fields(entry.message, body=body)
    if made := entry.declared:
        kind = {"type": made.type} if isinstance(made, Exchange) else {}
        fields["declared"] = {"name": made.name, **kind, "arguments": made.arguments, **flags(made)}
    return {name: value for name, value in fields.items() if value not in (None, [])}


def _whereabouts(place: Whereabouts) -> str:
    where = f'queue "{place.queue}"' if place.queue else f'exchange "{place.exchange}"'
    until = f" until {local_time(place.due_time)}" if place.due_time else ""
    return f"message {place.sequence} is {place.state} in {where}{until}"
