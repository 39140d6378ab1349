"""The commands that look after stored data: verify, compact, repair, backup and restore.

They import the store only when they run, so that the other commands start without it.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer
from rich.filesize import decimal

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.options import JsonLines, JsonObject, Server, connect, duration, text_option
from exchanged.cli.output import counted, report, say
from exchanged.cli.progress import bar
from exchanged.cli.serve import DEFAULT_DATA_DIR, config_option, directory, parser_of, setting
from exchanged.daemon.settings import parse_size
from exchanged.engine.config import nanoseconds
from exchanged.errors import quote
from exchanged.resources import LimitReached, naming_limits, raise_soft_limits

DataDir = Annotated[Path, setting("--data-dir", "DIR", directory, "The data directory.")]
Config = Annotated[
    Path | None, config_option("A settings file to take the data directory from.", only="data_dir")
]


def verify(
    data_dir: DataDir = DEFAULT_DATA_DIR, config: Config = None, json: JsonLines = False
) -> None:
    """Check that a stopped store is intact. Exits with 0 only if it is."""
    from exchanged.log.directory import Catalog, stopped
    from exchanged.maintenance.verify import check

    damaged = 0
    with store_errors(), stopped(data_dir):
        for name, path in Catalog.read(data_dir).paths(data_dir).items():
            with (
                store_errors(f"virtual host {quote(name)}: "),
                bar("verifying", size_of([path])) as shown,
            ):
                problems = check(path, name, shown.advance)
            verdict = f"damaged, in {path}" if problems else "whole"
            report_vhost(
                json, name, verdict, problems, whole=not problems, path=str(path), problems=problems
            )
            damaged += bool(problems)
    if damaged:
        raise Failure(
            ExitCode.FAILED,
            f"{counted(damaged, 'virtual host')} damaged; restore a backup, or run "
            "`exchanged repair`",
        )


def compact(
    data_dir: DataDir = DEFAULT_DATA_DIR,
    config: Config = None,
    retain: Annotated[
        timedelta | None,
        typer.Option(
            parser=duration,
            metavar="DURATION",
            help="Keep history for this long; by default as the daemon last did.",
        ),
    ] = None,
    retain_bytes: Annotated[
        int | None,
        typer.Option(
            parser=parser_of(parse_size),
            metavar="SIZE",
            help="Keep this much history; by default as the daemon last did.",
        ),
    ] = None,
    json: JsonLines = False,
) -> None:
    """Shrink the files of a stopped store. It needs free space for a copy of the data it keeps."""
    from exchanged.log.directory import DataDirectory, require_data
    from exchanged.maintenance.compact import compact as compact_store

    retain_ns = None if retain is None else nanoseconds(retain)
    with store_errors():
        require_data(data_dir)
        with closing(DataDirectory(data_dir)) as opened:
            for name, path in opened.vhosts().items():
                before = size_of([path])
                with (
                    store_errors(f"virtual host {quote(name)}: "),
                    bar("compacting", before) as shown,
                ):
                    compact_store(
                        path,
                        name,
                        time.time_ns(),
                        retain_ns=retain_ns,
                        retain_bytes=retain_bytes,
                        progress=shown.advance,
                    )
                after = size_of([path])
                verdict = f"{decimal(before)} to {decimal(after)}"
                report_vhost(json, name, verdict, bytes_before=before, bytes_after=after)


def repair(
    into: Annotated[
        Path,
        typer.Option(metavar="DIR", parser=parser_of(directory), help="A new or empty directory."),
    ],
    data_dir: DataDir = DEFAULT_DATA_DIR,
    config: Config = None,
    json: JsonLines = False,
) -> None:
    """Copy the readable data of a stopped store to a new directory, and report what is lost."""
    from exchanged.maintenance.repair import repair as repair_directory

    with store_errors(), bar("repairing", 2 * size_of(data_dir.glob("vhosts/*"))) as shown:
        findings = repair_directory(data_dir, into, time.time_ns(), shown.advance)
    for name, lines in findings.items():
        verdict = "repaired" if lines else "whole, and copied"
        report_vhost(json, name, verdict, lines, whole=not lines, problems=list(lines))
    if not json:
        say(f"serve it with --data-dir {into}")


def backup(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Replaced if it exists.")],
    vhosts: Annotated[
        list[str] | None,
        text_option("--vhost", "NAME", "Only this virtual host; may repeat. By default all."),
    ] = None,
    json: JsonObject = False,
    server: Server = None,
) -> None:
    """Write a backup of a running daemon to a file."""
    try:
        with connect(server, None) as client, bar("backing up") as shown:
            size = client.backup(file, vhosts=vhosts or (), progress=shown.set)
    except OSError as error:
        raise Failure(ExitCode.FAILED, f"cannot write {file}: {error.strerror}") from None
    report(json, f"wrote {decimal(size)} to {file}", file=str(file), bytes=size)


def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="What `backup` wrote.")],
    data_dir: DataDir = DEFAULT_DATA_DIR,
    config: Config = None,
    json: JsonLines = False,
) -> None:
    """Make a new data directory from a backup, and verify it."""
    from exchanged.maintenance.restore import restore as restore_file

    with store_errors(), file.open("rb") as source:
        with bar("restoring", 2 * file.stat().st_size) as shown:
            names = restore_file(source, data_dir, shown.advance)
        for name in names:
            report_vhost(json, name, "restored")


def report_vhost(
    json: bool, vhost: str, verdict: str, lines: Iterable[str] = (), **fields: object
) -> None:
    report(json, f"virtual host {quote(vhost)}: {verdict}", vhost=vhost, **fields)
    for line in () if json else lines:
        say(f"  {line}")


def size_of(stores: Iterable[Path]) -> int:
    return sum(file.stat().st_size for store in stores for file in store.glob("data.mdb"))


@contextmanager
def store_errors(subject: str = "") -> Iterator[None]:
    import lmdb

    from exchanged.log.checksum import StoreError

    raise_soft_limits()
    try:
        with naming_limits():
            yield
    except LimitReached as limit:
        raise Failure(ExitCode.FAILED, f"{subject}{limit}") from None
    except StoreError as error:
        raise Failure(ExitCode.FAILED, f"{subject}{error}{error.advice}") from None
    except OSError as error:
        raise Failure(ExitCode.FAILED, f"{subject}{error}") from None
    except lmdb.Error as error:
        raise Failure(ExitCode.FAILED, f"{subject}{error}; is the disk full?") from None
