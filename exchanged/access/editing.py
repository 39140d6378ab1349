"""Changes the users in a settings file, and leaves the rest of it as its author wrote it."""

import fcntl
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import tomlkit

from exchanged import text
from exchanged.access.document import Document, SettingsError, read
from exchanged.access.users_file import users_in


@contextmanager
def users_of(path: Path, create: bool = False) -> Iterator[Any]:
    """Yields the users table to edit, then validates it and replaces the file atomically."""
    path = path.resolve()
    try:
        with ExitStack() as stack:
            folder = os.open(path.parent, os.O_RDONLY)
            stack.callback(os.close, folder)
            fcntl.flock(folder, fcntl.LOCK_EX)
            old = b"" if create and not path.exists() else read(path)
            document = Document(path, old)
            if "users" in document.values:
                document.get(("users",), dict)
            edited = tomlkit.parse(document.text)
            yield edited.setdefault("users", tomlkit.table(is_super_table=True))
            new = tomlkit.dumps(edited)
            if "users" not in Document(path, new.encode()).values:
                # Without the table, the next start would let everyone in.
                new += "\n[users]\n"
            users_in(Document(path, new.encode()))
            encoding = text.encoding_of(old)
            if "\r\n" in old.decode(encoding):
                new = new.replace("\n", "\r\n")
            _replace(path, new.encode(encoding))
            os.fsync(folder)
    except OSError as error:
        raise SettingsError(f"cannot change {path}: {error.strerror}") from None


def _replace(path: Path, data: bytes) -> None:
    """Writes the file. A new one is private, and an existing one keeps its owner and mode."""
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            if path.exists():
                status = path.stat()
                os.fchown(descriptor, status.st_uid, status.st_gid)
                os.fchmod(descriptor, stat.S_IMODE(status.st_mode))
            file.write(data)
            file.flush()
            os.fsync(descriptor)
        Path(name).replace(path)
    finally:
        Path(name).unlink(missing_ok=True)
