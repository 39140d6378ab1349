"""The commands with their flags and exit codes, and the keys and variables that set things."""

import enum
import io
import os
import re
import typing
from contextlib import redirect_stderr, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import typer

from exchanged.cli import credentials
from exchanged.cli.app import app, run
from exchanged.cli.exits import ExitCode
from exchanged.client import AsyncClient
from tests.release.record import requires

# By the table's name: a command that reads it, and a file with an unknown key in it.
_TABLES = {
    "": (["serve"], "000 = 0"),
    "users.NAME.": (["user", "list"], "users.a.000 = 0"),
    "users.NAME.rights.": (["user", "list"], 'users.a = {certificate = "c", rights = [{000 = 0}]}'),
}


def commands():
    root = typer.main.get_command(app)
    credentials.add_flags(root)
    yield from _command("exchanged", root)
    yield from (f"exit code {code.name}: is {code.value}" for code in ExitCode)


def _command(name, command):
    yield f"{name}: is a command"
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    required = []
    for each in command.params:
        if each in arguments:
            spellings = [f"argument {arguments.index(each) + 1}"]
        else:
            spellings = [*each.opts, *each.secondary_opts]
        required += spellings[:1] * each.required
        for spelling in spellings:
            yield from (f"{name} {spelling}: {fact}" for fact in _parameter(each))
    yield requires(name, required)
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {word}", subcommand)


def _parameter(parameter):
    yield "is a switch" if getattr(parameter, "is_flag", False) else "takes a value"
    if parameter.multiple or parameter.nargs == -1:
        yield "may repeat"
    if parameter.default is not None and parameter.default is not False:
        yield f"defaults to {getattr(parameter.default, 'value', parameter.default)!r}"
    annotation = parameter.type_descriptor.annotation
    for kind in (annotation, *typing.get_args(annotation)):
        if isinstance(kind, enum.EnumType):
            yield from (f"accepts {choice.value}" for choice in kind)
    variables = parameter.envvar or []
    for variable in [variables] if isinstance(variables, str) else variables:
        yield f"is also set by {variable}"


def settings():
    """The refusal of an unknown key lists the known ones."""
    for table, (command, text) in _TABLES.items():
        with TemporaryDirectory() as scratch, redirect_stderr(io.StringIO()) as printed:
            (file := Path(scratch, "settings.toml")).write_text(text)
            run([*command, "--config", str(file)])
        for key in re.search(r"; use (.*)", printed.getvalue())[1].split(", "):
            yield f"{table}{key}: is a key of the settings file"
    yield from (f"{name}: is read by the Python client" for name in _client_variables())


def _client_variables():
    asked = set()

    class Environment(dict):
        def get(self, name, default=None):
            asked.add(name)
            return super().get(name, default)

    for variables in ({}, {"EXCHANGED_TLS": "1"}):
        with mock.patch.object(os, "environ", Environment(variables)), suppress(ValueError):
            AsyncClient()
    return {name for name in asked if name.startswith("EXCHANGED_")}
