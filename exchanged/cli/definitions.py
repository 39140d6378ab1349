"""`exchanged import` and `exchanged export`: RabbitMQ's definitions JSON.

Their implementation is imported lazily, because it loads the daemon's rules, which would slow the
start of every other command.
"""

from typing import Annotated

import typer

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.options import JsonObject, Server, text_option


def import_(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="The definitions, or - for standard input.")
    ],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what would be added, and change nothing.")
    ] = False,
    only: Annotated[
        str | None, text_option("--only", "NAME", "Take only this virtual host from the file.")
    ] = None,
    vhost: Annotated[
        str | None, text_option("--vhost", "NAME", "Put the file's one virtual host into this one.")
    ] = None,
    skip_dangling: Annotated[
        bool,
        typer.Option(
            "--skip-dangling", help="Leave out bindings whose queue or exchange is missing."
        ),
    ] = False,
    as_json: JsonObject = False,
    server: Server = None,
) -> None:
    """Add the exchanges, queues and bindings of a RabbitMQ definitions file."""
    from exchanged.cli.definitions_work import run_import

    _require_name(vhost)
    run_import(
        server,
        file,
        only=only,
        vhost=vhost,
        skip_dangling=skip_dangling,
        dry_run=dry_run,
        as_json=as_json,
    )


def export(
    vhost: Annotated[
        str | None, text_option("--vhost", "NAME", "Only this virtual host; by default all.")
    ] = None,
    server: Server = None,
) -> None:
    """Print the exchanges, queues and bindings as RabbitMQ's definitions JSON."""
    from exchanged.cli.definitions_work import run_export

    _require_name(vhost)
    run_export(server, vhost)


def _require_name(vhost: str | None) -> None:
    if vhost == "":
        raise Failure(ExitCode.USAGE, "--vhost is empty; the default virtual host is /")
