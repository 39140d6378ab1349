"""`exchanged user`: edits the users in a settings file. A running daemon applies each change."""

import getpass
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from exchanged import text
from exchanged.access import editing
from exchanged.access.document import Document, SettingsError
from exchanged.access.secrets import Hash
from exchanged.access.users import Grant, Right, User
from exchanged.access.users_file import check_user_name, users_in, warnings_about
from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.options import JsonLines, text_option
from exchanged.cli.output import complain, say, show_table, to_json
from exchanged.cli.serve import directory, parser_of, setting
from exchanged.errors import quote

commands = typer.Typer(help="Add, change, list and remove the users in a settings file.")

_LONGEST_SECRET = 1024
Name = Annotated[str, typer.Argument(metavar="NAME", parser=parser_of(check_user_name))]
Config = Annotated[Path, setting("--config", "FILE", directory, "The settings file.")]


def _patterns(right: Right) -> Any:
    return text_option(f"--{right}", "PATTERN", f"Names that it may {right}. May repeat.")


@commands.command()
def add(
    name: Name,
    config: Config,
    admin: Annotated[bool, typer.Option("--admin", help="It may do everything.")] = False,
    metrics: Annotated[bool, typer.Option("--metrics", help="It may read /metrics.")] = False,
    certificate: Annotated[
        str | None,
        text_option("--certificate", "NAME", "Log in by this client certificate, not a secret."),
    ] = None,
    vhost: Annotated[
        str, text_option("--vhost", "PATTERN", "The virtual hosts of its rights.")
    ] = "/",
    configure: Annotated[list[str] | None, _patterns(Right.CONFIGURE)] = None,
    publish: Annotated[list[str] | None, _patterns(Right.PUBLISH)] = None,
    consume: Annotated[list[str] | None, _patterns(Right.CONSUME)] = None,
    inspect: Annotated[list[str] | None, _patterns(Right.INSPECT)] = None,
) -> None:
    """Add a user, creating the file if needed. The secret comes from a prompt or standard input."""
    entry: dict[str, object] = {"certificate": certificate} if certificate else _ask_for_secret()
    entry |= {key: True for key, wanted in (("admin", admin), ("metrics", metrics)) if wanted}
    given = zip(Right, (configure, publish, consume, inspect), strict=True)
    if names := {right.value: patterns for right, patterns in given if patterns}:
        entry["rights"] = [{"vhost": vhost, **names}]
    with _explained(), editing.users_of(config, create=True) as users:
        if name in users:
            raise SettingsError(
                f"{config} has the user {quote(name)} already; see `exchanged user secret`, or "
                "edit its rights in the file"
            )
        users[name] = entry
    with _explained():
        _check(config)
    say(f"added user {quote(name)}" + ", who has no rights yet" * (len(entry) == 1))


@commands.command()
def secret(name: Name, config: Config) -> None:
    """Give a user a new secret, which ends the streams that were opened with the old one."""
    entry = _ask_for_secret()
    with _explained(), editing.users_of(config) as users:
        _require(name, users, config)
        users[name].update(entry)
    say(f"changed the secret of user {quote(name)}")


@commands.command()
def remove(name: Name, config: Config) -> None:
    """Remove a user, which ends its streams."""
    with _explained(), editing.users_of(config) as users:
        _require(name, users, config)
        del users[name]
    say(f"removed user {quote(name)}")


@commands.command("list")
def list_users(config: Config, as_json: JsonLines = False) -> None:
    """Check the users in the file, and show their rights."""
    with _explained():
        users = _check(config)
    listed = [users[name] for name in sorted(users)]
    if not as_json:
        show_table(("USER", "SHOWS", "MAY"), [row for user in listed for row in _rows(user)])
        return
    for user in listed:
        fields = {key: getattr(user, key) for key in ("name", "certificate", "admin", "metrics")}
        rights = [{"vhost": grant.vhost.text, **_names(grant)} for grant in user.grants]
        say(to_json(fields | {"has_secret": user.secret is not None, "rights": rights}))


def _check(config: Path) -> dict[str, User]:
    """Gives the file's users, and prints its warnings."""
    document = Document.load(config)
    users = users_in(document) or {}
    for warning in warnings_about(document):
        complain(f"warning: {warning}")
    return users


def _rows(user: User) -> list[tuple[str, str, str]]:
    shows = ["a secret"] * bool(user.secret)
    shows += [f"the certificate {user.certificate}"] * bool(user.certificate)
    may = ["do everything"] * user.admin + ["read the metrics"] * user.metrics
    may += [
        f"{right} {' '.join(patterns)} in {grant.vhost.text}"
        for grant in user.grants
        for right, patterns in _names(grant).items()
        if patterns
    ]
    return [(user.name, " or ".join(shows), each) for each in may or ["nothing"]]


def _names(grant: Grant) -> dict[str, list[str]]:
    return {right.value: [each.text for each in those] for right, those in grant.names.items()}


def _require(name: str, users: Any, config: Path) -> None:
    if name not in users:
        raise SettingsError(f"{config} has no user {quote(name)}")


def _ask_for_secret() -> dict[str, object]:
    if sys.stdin.isatty():
        given = getpass.getpass("Secret: ")
        if getpass.getpass("Once more: ") != given:
            raise Failure(ExitCode.USAGE, "the two secrets differ")
    else:
        try:
            given = text.decode(sys.stdin.buffer.read(8 * _LONGEST_SECRET)).removesuffix("\n")
        except ValueError:
            raise Failure(ExitCode.USAGE, "the secret is not UTF-8 text") from None
    if not 0 < len(given.encode()) <= _LONGEST_SECRET or "\n" in given:
        raise Failure(ExitCode.USAGE, f"a secret is one line of 1 to {_LONGEST_SECRET} bytes")
    return {"secret": str(Hash.of(given))}


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except SettingsError as error:
        raise Failure(ExitCode.FAILED, str(error)) from None
