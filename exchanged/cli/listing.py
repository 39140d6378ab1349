"""The `list` commands: a table for people, or JSON for scripts."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Annotated, TypeVar

import typer

from exchanged.cli.delays import list_delayed
from exchanged.cli.options import At, Server, Vhost, connect
from exchanged.cli.output import say, show_table, to_json
from exchanged.cli.wording import flag_words, pairs
from exchanged.client import Binding, Exchange, Queue

commands = typer.Typer(help="Show virtual hosts, exchanges, queues, bindings or delayed messages.")

Json = Annotated[bool, typer.Option("--json", help="Print a JSON array instead of a table.")]

# History records the topology of a past time, but not these counts.
_COUNTS: tuple[str, ...] = ("bindings", "delayed", "ready", "unacked", "waiting", "consumers")
_COUNTS += ("published", "unrouted", "enqueued", "delivered", "acked")

_Entry = TypeVar("_Entry")


@commands.command()
def vhosts(json: Json = False, server: Server = None, vhost: Vhost = None) -> None:
    """Show the virtual hosts."""
    with connect(server, vhost) as client:
        entries = client.list_vhosts()
    _show(entries, json, ["NAME"], lambda entry: [entry.name])


@commands.command()
def exchanges(
    at: At = None, json: Json = False, server: Server = None, vhost: Vhost = None
) -> None:
    """Show the exchanges, with their counts of bindings and delayed messages."""
    with connect(server, vhost) as client:
        entries = client.list_exchanges(at=at)
    _show(
        entries,
        json,
        ["NAME", "TYPE", "BINDINGS", "DELAYED", "FLAGS", "ARGUMENTS"],
        lambda e: [e.name or '""', e.type, e.bindings, e.delayed, _flags(e), pairs(e.arguments)],
        without=_COUNTS if at else (),
    )


@commands.command()
def queues(at: At = None, json: Json = False, server: Server = None, vhost: Vhost = None) -> None:
    """Show the queues, with their counts of messages and consumers."""
    with connect(server, vhost) as client:
        entries = client.list_queues(at=at)
    _show(
        entries,
        json,
        ["NAME", "READY", "UNACKED", "WAITING", "CONSUMERS", "FLAGS", "ARGUMENTS"],
        lambda q: [
            q.name,
            q.ready,
            q.unacked,
            q.waiting,
            q.consumers,
            _flags(q),
            pairs(q.arguments),
        ],
        without=_COUNTS if at else (),
    )


@commands.command()
def bindings(at: At = None, json: Json = False, server: Server = None, vhost: Vhost = None) -> None:
    """Show the bindings."""
    with connect(server, vhost) as client:
        entries = client.list_bindings(at=at)
    _show(
        entries,
        json,
        ["SOURCE", "TO", "DESTINATION", "KEY", "ARGUMENTS"],
        lambda b: [b.source, *_destination(b), b.key or '""', pairs(b.arguments)],
    )


commands.command("delayed")(list_delayed)


def _show(
    entries: Sequence[_Entry],
    json: bool,
    headings: list[str],
    row: Callable[[_Entry], list[str | int]],
    without: Sequence[str] = (),
) -> None:
    if json:
        say(to_json([{k: v for k, v in vars(e).items() if k not in without} for e in entries]))
    else:
        rows = [row(entry) for entry in entries]
        if "FLAGS" in headings and not any(each[headings.index("FLAGS")] for each in rows):
            without = [*without, "flags"]
        kept = [heading.lower() not in without for heading in headings]
        show_table(list(compress(headings, kept)), [list(compress(each, kept)) for each in rows])


def _flags(entry: Exchange | Queue) -> str:
    return ",".join(flag_words(entry))


def _destination(binding: Binding) -> tuple[str, str]:
    if binding.queue is not None:
        return "queue", binding.queue
    return "exchange", binding.exchange or ""
