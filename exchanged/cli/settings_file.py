"""Makes the values of a settings file the defaults of a command's flags."""

from collections.abc import Callable, Mapping
from pathlib import Path

import typer

from exchanged.access.document import Document, SettingsError
from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.output import complain

# Parsers by flag name.
Parsers = Mapping[str, Callable[[str], object]]

_SWITCHES = ("insecure",)
_PATHS = ("data-dir", "tls-cert", "tls-key", "tls-client-ca")


def defaults_in(path: Path, parsers: Parsers, only: str | None = None) -> dict[str, object]:
    """Returns the file's values by parameter name.

    They are validated here, where an error can give the line. With `only`, it returns just that
    value, and prints the warnings about it. Otherwise the daemon logs the warnings itself.
    """
    try:
        document = Document.load(path)
        keys = document.table((), [*sorted(parsers.keys() - {"config"}), *_SWITCHES, "users"])
        values = {key: _value(document, key, parsers) for key in keys if key != "users"}
    except SettingsError as error:
        raise Failure(ExitCode.FAILED, str(error)) from None
    defaults = {}
    for key, value in values.items():
        name = key.replace("-", "_")
        if name == only:
            for warning in document.warnings(list(document.misleading_texts((key,)))):
                complain(f"warning: {warning}")
        if only in (None, name):
            defaults[name] = value
    return defaults


def _value(document: Document, key: str, parsers: Parsers) -> object:
    if key in _SWITCHES:
        return document.get((key,), bool)
    value = document.values[key]
    text = str(value) if type(value) is int else document.get((key,), str)
    if key in _PATHS and text and not text.startswith("~"):
        text = str(document.path.parent / text)
    try:
        parsers[key](text)
    except typer.BadParameter as error:
        document.fail((key,), error.message)
    return text
