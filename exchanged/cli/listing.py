"""The `list` commands: a table for people, or JSON for scripts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, TypeVar

import typer

from exchanged.cli.options import Server, Vhost, connect
from exchanged.cli.output import say, show_table, to_json
from exchanged.client import Binding, Value

commands = typer.Typer(help="Show virtual hosts, exchanges, queues or bindings.")

Json = Annotated[bool, typer.Option("--json", help="Print a JSON array instead of a table.")]

_Entry = TypeVar("_Entry")


@commands.command()
def vhosts(json: Json = False, server: Server = None, vhost: Vhost = None) -> None:
    """Show the virtual hosts."""
    with connect(server, vhost) as client:
        entries = client.list_vhosts()
    _show(entries, json, ["NAME"], lambda entry: [entry.name])


@commands.command()
def exchanges(json: Json = False, server: Server = None, vhost: Vhost = None) -> None:
    """Show the exchanges, and what they hold."""
    with connect(server, vhost) as client:
        entries = client.list_exchanges()
    _show(
        entries,
        json,
        ["NAME", "TYPE", "BINDINGS", "DELAYED", "ARGUMENTS"],
        lambda e: [e.name or '""', e.type, e.bindings, e.delayed, _pairs(e.arguments)],
    )


@commands.command()
def queues(json: Json = False, server: Server = None, vhost: Vhost = None) -> None:
    """Show the queues, and what they hold."""
    with connect(server, vhost) as client:
        entries = client.list_queues()
    _show(
        entries,
        json,
        ["NAME", "READY", "UNACKED", "CONSUMERS", "ARGUMENTS"],
        lambda q: [q.name, q.ready, q.unacked, q.consumers, _pairs(q.arguments)],
    )


@commands.command()
def bindings(json: Json = False, server: Server = None, vhost: Vhost = None) -> None:
    """Show the bindings."""
    with connect(server, vhost) as client:
        entries = client.list_bindings()
    _show(
        entries,
        json,
        ["SOURCE", "TO", "DESTINATION", "KEY", "ARGUMENTS"],
        lambda b: [b.source, *_destination(b), b.key or '""', _pairs(b.arguments)],
    )


def _show(
    entries: Sequence[_Entry],
    json: bool,
    headings: list[str],
    row: Callable[[_Entry], list[str | int]],
) -> None:
    if json:
        say(to_json([vars(entry) for entry in entries]))
    else:
        show_table(headings, [row(entry) for entry in entries])


def _destination(binding: Binding) -> tuple[str, str]:
    if binding.queue is not None:
        return "queue", binding.queue
    return "exchange", binding.exchange or ""


def _pairs(arguments: Mapping[str, Value]) -> str:
    """Arguments the way that --arg takes them."""
    return " ".join(
        f"{key}={value}" if isinstance(value, str) else f"{key}:={to_json(value, ascii_only=False)}"
        for key, value in arguments.items()
    )
