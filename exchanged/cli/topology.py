"""The commands that change topology: declare, bind, unbind, delete and purge."""

import re
from typing import Annotated

import typer

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.options import (
    JsonObject,
    Server,
    Vhost,
    connect,
    table,
    text,
    text_argument,
    text_option,
)
from exchanged.cli.output import counted, report
from exchanged.client import Binding, Value

declare = typer.Typer(help="Make a virtual host, an exchange or a queue, unless it exists.")
delete = typer.Typer(help="Remove a virtual host, an exchange or a queue, if it exists.")

_TYPES = (
    "direct",
    "topic",
    "fanout",
    "headers",
    "x-jms-queue",
    "x-jms-topic",
    "x-delayed-message",
    "x-consistent-hash",
)

_NUMERIC_QUEUE_ARGUMENTS = (
    "x-message-ttl",
    "x-expires",
    "x-max-length",
    "x-max-length-bytes",
    "x-delivery-limit",
)

Name = Annotated[str, text_argument("NAME", "Its name.")]
Arguments = Annotated[
    list[str] | None,
    text_option("--arg", "K=V", "An argument: K=V is a string, K:=JSON is typed. May repeat."),
]
Transient = Annotated[
    bool, typer.Option("--transient", help="Delete it at the daemon's next start.")
]
Source = Annotated[str, text_argument("SOURCE", "The exchange that messages come from.")]
ToQueue = Annotated[str | None, text_option("--queue", "NAME", "The queue that they go to.")]
ToExchange = Annotated[
    str | None, text_option("--exchange", "NAME", "The exchange that they go to.")
]
Key = Annotated[str, text_option("--key", "KEY", "A routing key, a topic pattern or a weight.")]


@declare.command("vhost")
def declare_vhost(
    name: Name, json: JsonObject = False, server: Server = None, vhost: Vhost = None
) -> None:
    """Make a virtual host."""
    with connect(server, vhost) as client:
        client.declare_vhost(name)
    report(json, f'declared virtual host "{name}"', vhost=name)


@declare.command("exchange")
def declare_exchange(
    name: Name,
    type: Annotated[
        str,
        typer.Option(
            "--type",
            metavar="TYPE",
            help=f"{', '.join(_TYPES)}.",
            parser=text,
            autocompletion=lambda: list(_TYPES),
        ),
    ],
    arguments: Arguments = None,
    transient: Transient = False,
    auto_delete: Annotated[
        bool, typer.Option("--auto-delete", help="Delete it when its last binding is removed.")
    ] = False,
    internal: Annotated[
        bool, typer.Option("--internal", help="Refuse publishes; bindings still lead to it.")
    ] = False,
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Make an exchange."""
    flags = {"transient": transient, "auto_delete": auto_delete, "internal": internal}
    values = table(arguments, "--arg")
    with connect(server, vhost) as client:
        client.declare_exchange(name, type, arguments=values, **flags)
    report(json, f'declared exchange "{name}"', exchange=name, type=type, arguments=values, **flags)


@declare.command("queue")
def declare_queue(
    name: Annotated[str | None, text_argument("[NAME]", "Its name.")] = None,
    arguments: Arguments = None,
    transient: Transient = False,
    auto_delete: Annotated[
        bool, typer.Option("--auto-delete", help="Delete it when its last consumer leaves.")
    ] = False,
    generate_name: Annotated[
        bool, typer.Option("--generate-name", help="Let the daemon choose a new name.")
    ] = False,
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Make a queue."""
    if generate_name == (name is not None):
        raise Failure(ExitCode.USAGE, "give the queue a NAME or --generate-name, one of the two")
    flags = {"transient": transient, "auto_delete": auto_delete}
    values = {key: _typed_argument(key, value) for key, value in table(arguments, "--arg").items()}
    with connect(server, vhost) as client:
        name = client.declare_queue(
            name or "", arguments=values, generate_name=generate_name, **flags
        )
    report(json, f'declared queue "{name}"', queue=name, arguments=values, **flags)


def _typed_argument(key: str, value: Value) -> Value:
    """Reads K=V as a number or a boolean for the queue arguments that cannot be strings."""
    if isinstance(value, str):
        if key in _NUMERIC_QUEUE_ARGUMENTS and re.fullmatch(r"-?[0-9]{1,19}", value):
            return int(value)
        if key == "x-single-active-consumer":
            return {"true": True, "false": False}.get(value.lower(), value)
    return value


def bind(
    source: Source,
    queue: ToQueue = None,
    exchange: ToExchange = None,
    key: Key = "",
    arguments: Arguments = None,
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Bind a queue or an exchange to an exchange."""
    destination, values = _destination(queue, exchange), table(arguments, "--arg")
    with connect(server, vhost) as client:
        client.bind(source, queue=queue, exchange=exchange, key=key, arguments=values)
    binding = Binding(source=source, queue=queue, exchange=exchange, key=key, arguments=values)
    report(json, f'bound {destination} to "{source}"', **vars(binding))


def unbind(
    source: Source,
    queue: ToQueue = None,
    exchange: ToExchange = None,
    key: Key = "",
    arguments: Arguments = None,
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Remove a binding, if it exists."""
    destination, values = _destination(queue, exchange), table(arguments, "--arg")
    with connect(server, vhost) as client:
        client.unbind(source, queue=queue, exchange=exchange, key=key, arguments=values)
    binding = Binding(source=source, queue=queue, exchange=exchange, key=key, arguments=values)
    report(json, f'unbound {destination} from "{source}"', **vars(binding))


def _destination(queue: str | None, exchange: str | None) -> str:
    if (queue is None) == (exchange is None):
        raise Failure(ExitCode.USAGE, "a binding has one destination: give --queue or --exchange")
    return f'exchange "{exchange}"' if queue is None else f'queue "{queue}"'


@delete.command("vhost")
def delete_vhost(
    name: Name, json: JsonObject = False, server: Server = None, vhost: Vhost = None
) -> None:
    """Remove a virtual host with everything in it."""
    with connect(server, vhost) as client:
        client.delete_vhost(name)
    report(json, f'deleted virtual host "{name}"', vhost=name)


@delete.command("exchange")
def delete_exchange(
    name: Name,
    if_unused: Annotated[
        bool,
        typer.Option(
            "--if-unused", help="Refuse if it is the source of a binding or holds delayed messages."
        ),
    ] = False,
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Remove an exchange, its bindings and its delayed messages."""
    with connect(server, vhost) as client:
        dropped = client.delete_exchange(name, if_unused=if_unused)
    report(
        json,
        f'deleted exchange "{name}" ({counted(dropped, "delayed message")} dropped)',
        exchange=name,
        dropped=dropped,
    )


@delete.command("queue")
def delete_queue(
    name: Name,
    if_unused: Annotated[
        bool, typer.Option("--if-unused", help="Refuse if it has consumers.")
    ] = False,
    if_empty: Annotated[
        bool, typer.Option("--if-empty", help="Refuse if it has messages.")
    ] = False,
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Remove a queue, its bindings and its messages."""
    with connect(server, vhost) as client:
        dropped = client.delete_queue(name, if_unused=if_unused, if_empty=if_empty)
    report(
        json,
        f'deleted queue "{name}" ({counted(dropped, "message")} dropped)',
        queue=name,
        dropped=dropped,
    )


def purge(
    queue: Annotated[str, text_argument("QUEUE", "The queue to empty.")],
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Drop a queue's messages, except the unacked ones."""
    with connect(server, vhost) as client:
        dropped = client.purge_queue(queue)
    report(
        json,
        f'purged queue "{queue}" ({counted(dropped, "message")} dropped)',
        queue=queue,
        dropped=dropped,
    )
