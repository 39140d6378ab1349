"""The steps of an import and of an export."""

import asyncio
import os
import sys
from pathlib import Path

from exchanged import limits
from exchanged.cli import credentials
from exchanged.cli import definitions_report as report
from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.options import connect
from exchanged.cli.output import complain, counted, write
from exchanged.cli.progress import bar
from exchanged.client import AsyncClient, ExchangedError
from exchanged.definitions import remote
from exchanged.definitions.document import Document, Unreadable, show_path
from exchanged.definitions.export import Export
from exchanged.definitions.findings import Findings
from exchanged.definitions.hosts import BadChoice, Host, sort_into_hosts
from exchanged.definitions.plan import Plan, plan
from exchanged.definitions.reading import read
from exchanged.errors import quote


def run_import(
    server: str | None,
    file: str,
    *,
    only: str | None,
    vhost: str | None,
    skip_dangling: bool,
    dry_run: bool,
    as_json: bool,
) -> None:
    label = "standard input" if file == "-" else file
    try:
        document = Document(_read(file, label))
    except Unreadable as error:
        report.refuse(label, [report.Mistake(error.line, error.column, "", str(error))], as_json)
    findings = Findings()
    default = os.environ.get("EXCHANGED_VHOST") or "/"
    try:
        hosts = sort_into_hosts(read(document, findings), default, only, vhost, findings)
    except BadChoice as error:
        raise Failure(ExitCode.USAGE, str(error)) from None

    with connect(server, "/") as client:
        plans = asyncio.run(_plan_all(server, hosts, skip_dangling, findings))
        if new := sum(each.is_new for each in plans):
            total = new + len(client.list_vhosts())
            if total > limits.VHOSTS:
                message = f"it would make {total} virtual hosts; the limit is {limits.VHOSTS}"
                findings.mistake(("vhosts",), message)
    if findings.mistakes:
        mistakes = [
            report.Mistake(*document.place(path), show_path(path), message)
            for path, message in findings.mistakes
        ]
        report.refuse(label, sorted(mistakes), as_json)
    if not dry_run:
        asyncio.run(_carry_out(server, plans))
    report.tell(plans, findings, dry_run, as_json)


def run_export(server: str | None, vhost: str | None) -> None:
    with connect(server, "/") as client:
        names = [vhost] if vhost else [each.name for each in client.list_vhosts()]
    written = Export()

    async def add_all() -> None:
        for name in names:
            async with _client(server, name) as daemon:
                if (contents := await remote.fetch(daemon)) is not None:
                    await written.add(name, contents, daemon)
                elif vhost:
                    raise Failure(ExitCode.FAILED, f"there is no virtual host {quote(name)}")

    asyncio.run(add_all())
    write("\n".join([*written.lines(), ""]).encode())
    for line in report.note_lines(written.findings, most=None):
        complain(line)


def _read(file: str, label: str) -> bytes:
    if file == "-" and sys.stdin is None:
        raise Failure(ExitCode.FAILED, "standard input is closed")
    try:
        return sys.stdin.buffer.read() if file == "-" else Path(file).read_bytes()
    except OSError as error:
        raise Failure(ExitCode.FAILED, f"cannot read {label}: {error.strerror}") from None


def _client(server: str | None, vhost: str) -> AsyncClient:
    return AsyncClient(server, vhost=vhost, **credentials.given())


async def _plan_all(
    server: str | None, hosts: list[Host], skip_dangling: bool, findings: Findings
) -> list[Plan]:
    plans = []
    for host in hosts:
        async with _client(server, host.name) as daemon:
            existing = await remote.fetch(daemon)
        plans.append(plan(host, existing, skip_dangling, findings))
    return plans


async def _carry_out(server: str | None, plans: list[Plan]) -> None:
    total, made = sum(each.is_new + len(each.additions) for each in plans), 0
    with bar("importing", total) as progress:

        def done() -> None:
            nonlocal made
            made += 1
            progress.advance(1)

        try:
            # Create new virtual hosts first, so that a non-admin is refused before anything
            # changes.
            for each in sorted(plans, key=lambda each: not each.is_new):
                async with _client(server, each.vhost) as daemon:
                    await remote.carry_out(daemon, each, done)
        except ExchangedError as error:
            error.detail += (
                f"; the import stopped after {made} of {counted(total, 'addition')}, and running "
                "it again makes the rest"
            )
            raise
