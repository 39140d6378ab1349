"""The flags for credentials and TLS, which every command that takes --server is given."""

from typing import Annotated, Any

import typer

# Only the flags that were given. The client reads the environment variables itself.
_given: dict[str, Any] = {}


def given() -> dict[str, Any]:
    """Returns the flags of the current command line as keyword arguments for the client."""
    return dict(_given)


def add_flags(root: Any) -> None:
    """Adds the flags to every command under `root` that takes --server, and resets their values."""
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
    """A template for the flags. The `client_` prefix avoids clashes with a command's parameters."""
