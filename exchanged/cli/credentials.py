"""The flags for credentials and TLS, which every command that takes --server is given."""

from typing import Annotated, Any

import typer

# The client reads the variables itself, so only what was typed is here.
_given: dict[str, Any] = {}


def given() -> dict[str, Any]:
    """The client's keyword arguments, as the present command line has them."""
    return dict(_given)


def add_flags(root: Any) -> None:
    """Prepares a tree of commands for one command line."""
    _given.clear()
    template = typer.Typer(add_completion=False, rich_markup_mode=None)
    template.command()(_flags)
    flags = typer.main.get_command(template).params
    pending = [root]
    while pending:
        command = pending.pop()
        pending.extend(getattr(command, "commands", {}).values())
        if any("--server" in parameter.opts for parameter in command.params):
            command.params.extend(flags)


def _remember(parameter: typer.CallbackParam, value: object) -> None:
    if value is not None:
        _given[str(parameter.name).removeprefix("client_")] = value


def _flag(flag: str, metavar: str | None, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, callback=_remember, expose_value=False)


def _flags(
    client_user: Annotated[
        str | None, _flag("--user", "NAME", "The user; or EXCHANGED_USER.")
    ] = None,
    client_secret_file: Annotated[
        str | None,
        _flag("--secret-file", "FILE", "Its secret; or EXCHANGED_SECRET, EXCHANGED_SECRET_FILE."),
    ] = None,
    client_tls: Annotated[
        bool | None, _flag("--tls/--no-tls", None, "TLS with the system's roots; or EXCHANGED_TLS.")
    ] = None,
    client_ca: Annotated[
        str | None, _flag("--ca", "FILE", "TLS with these roots; or EXCHANGED_CA.")
    ] = None,
    client_cert: Annotated[
        str | None, _flag("--cert", "FILE", "A client certificate; or EXCHANGED_CERT.")
    ] = None,
    client_key: Annotated[
        str | None, _flag("--cert-key", "FILE", "Its private key; or EXCHANGED_KEY.")
    ] = None,
    client_server_name: Annotated[
        str | None,
        _flag(
            "--server-name",
            "NAME",
            "The daemon's TLS name; or EXCHANGED_SERVER_NAME.",
        ),
    ] = None,
) -> None:
    """Only its parameters are used. Their prefix keeps them apart from a command's own."""
