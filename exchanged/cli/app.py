"""The table of commands, and the one place where an error becomes a line and an exit code."""

import importlib.metadata
import os
import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

from exchanged.cli import (
    cluster,
    credentials,
    delays,
    history,
    listing,
    maintenance,
    pull,
    replay,
    topology,
    users,
)
from exchanged.cli.completion import completion
from exchanged.cli.consume import consume
from exchanged.cli.definitions import export, import_
from exchanged.cli.drill import drill
from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.explain import explain
from exchanged.cli.graph import graph
from exchanged.cli.output import complain, say
from exchanged.cli.publish import publish
from exchanged.cli.serve import serve
from exchanged.cli.top import top
from exchanged.client import (
    DeadlineExceeded,
    ExchangedError,
    PermissionDenied,
    Unauthenticated,
    Unavailable,
)

app = typer.Typer(add_completion=False, rich_markup_mode=None)
app.command()(serve)
app.add_typer(users.commands, name="user")
app.add_typer(topology.declare, name="declare")
app.command()(topology.bind)
app.command()(topology.unbind)
app.add_typer(listing.commands, name="list")
app.add_typer(topology.delete, name="delete")
app.command()(topology.purge)
app.command()(publish)
app.command()(consume)
app.command()(pull.pull)
app.command()(pull.settle)
app.command()(pull.peek)
app.command()(delays.cancel)
app.command()(delays.reschedule)
app.command()(top)
app.command()(explain)
app.command()(graph)
app.command()(history.log)
app.command()(history.trace)
app.command()(replay.replay)
app.command()(replay.redrive)
app.command("import")(import_)
app.command()(export)
app.command()(maintenance.backup)
app.command()(maintenance.restore)
app.command()(maintenance.verify)
app.command()(maintenance.repair)
app.command()(maintenance.compact)
app.add_typer(cluster.commands, name="cluster")
app.command()(drill)
app.command()(completion)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"exchanged {importlib.metadata.version('exchanged')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """A durable message broker with RabbitMQ's routing."""


def run(arguments: Sequence[str]) -> int:
    """Runs one command line, and returns its exit code."""
    command = typer.main.get_command(app)
    credentials.add_flags(command)
    try:
        code = command.main(arguments or ["--help"], "exchanged", standalone_mode=False)
    except Failure as failure:
        if failure.message:
            complain(failure.message)
        return failure.code
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        hint = f" (see '{context.command_path} --help')" if context else ""
        message = error.format_message().removesuffix(".")
        if context and message == "Missing command":
            message += f": one of {', '.join(context.command.commands)}"
        complain(message + hint)
        return error.exit_code
    except Unauthenticated as error:
        complain(f"{error.detail} (see --user and --secret-file, or EXCHANGED_SECRET)")
        return ExitCode.DENIED
    except PermissionDenied as error:
        complain(error.detail)
        return ExitCode.DENIED
    except ExchangedError as error:
        complain(error.detail)
        away = isinstance(error, Unavailable | DeadlineExceeded)
        return ExitCode.UNAVAILABLE if away else ExitCode.FAILED
    return code if isinstance(code, int) else ExitCode.OK


def main() -> NoReturn:
    # Otherwise gRPC prints a line of its own for each failed handshake.
    os.environ.setdefault("GRPC_VERBOSITY", "ERROR")
    sys.exit(run(sys.argv[1:]))
