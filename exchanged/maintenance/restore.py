"""Makes a data directory from a backup file."""

from collections.abc import Iterator
from contextlib import closing
from itertools import groupby
from pathlib import Path
from typing import BinaryIO

from exchanged.errors import quote
from exchanged.log.backup import Progress, Rows, decode, load
from exchanged.log.checksum import StoreError
from exchanged.log.directory import building
from exchanged.log.store import Store
from exchanged.maintenance.verify import check


def restore(file: BinaryIO, directory: Path, progress: Progress) -> list[str]:
    """Returns the restored virtual hosts. If any fails verification, nothing is left behind."""
    restored = []
    with building(directory) as add:
        for name, batches in groupby(_rows(file), key=lambda pair: pair[0]):
            path = add(name)
            with closing(Store(path, name)) as store:
                load(store, (rows for _, rows in batches), progress, in_order=True)
            for problem in check(path, name, progress):
                raise StoreError(
                    f"virtual host {quote(name)} in the backup is not whole: {problem}"
                )
            restored.append(name)
    return restored


def _rows(file: BinaryIO) -> Iterator[tuple[str, Rows]]:
    name = ""
    try:
        for frame in decode(file):
            if frame.HasField("vhost"):
                name = frame.vhost
            else:
                yield name, frame.rows
    except StoreError as error:
        raise StoreError(f"cannot restore from {file.name}: {error}") from error
