"""`exchanged cluster`: status, drain, adopt and recover."""

import asyncio
import time
from contextlib import closing
from datetime import timedelta
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.maintenance import DataDir, report_vhost, size_of, store_errors
from exchanged.cli.options import (
    JsonLines,
    JsonObject,
    Server,
    connect,
    duration_option,
    text_argument,
    text_option,
)
from exchanged.cli.output import complain, counted, report, say, show_table, to_json
from exchanged.cli.progress import bar
from exchanged.cli.serve import DEFAULT_DATA_DIR, config_option, setting
from exchanged.client import Client, ClusterStatus, NodeStatus, VhostStatus
from exchanged.daemon.settings import parse_database
from exchanged.errors import quote

commands = typer.Typer(
    help="Administer a cluster, or move a store into one.", rich_markup_mode=None
)

_DRAIN_TIMEOUT = timedelta(minutes=1)
_POLL_SECONDS = 0.1
_MOST_NAMED = 5


@commands.command()
def status(json: JsonObject = False, server: Server = None) -> None:
    """Show the nodes, and each virtual host's owner and standby."""
    with connect(server, None) as client:
        found = client.cluster_status()
    if json:
        say(to_json(found))
        return
    show_table(["NODE", "STATE", "OWNS", "FOLLOWS"], [_node_row(n, found) for n in found.nodes])
    say("")
    show_table(
        ["VHOST", "OWNER", "EPOCH", "STANDBY", "LAG", "STATE"], list(map(_vhost_row, found.vhosts))
    )


def _node_row(node: NodeStatus, cluster: ClusterStatus) -> list[str | int]:
    return [
        node.address,
        "down" if not node.live else "draining" if node.draining else "live",
        sum(vhost.owner == node.address for vhost in cluster.vhosts),
        sum(vhost.standby == node.address for vhost in cluster.vhosts),
    ]


def _vhost_row(vhost: VhostStatus) -> list[str | int]:
    if vhost.moving:
        state = "moving"
    elif not vhost.standby:
        state = "no standby"
    else:
        state = "ready" if vhost.standby_ready else "catching up"
    lag = vhost.lag if vhost.standby else "-"
    return [vhost.name, vhost.owner or "-", vhost.epoch, vhost.standby or "-", lag, state]


@commands.command()
def drain(
    node: Annotated[
        str | None, text_argument("[NODE]", "As `status` names it; by default the one at --server.")
    ] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Let it own virtual hosts again.")] = False,
    timeout: Annotated[
        timedelta | None, duration_option("--timeout", "How long to wait; by default 1m.")
    ] = None,
    json: JsonObject = False,
    server: Server = None,
) -> None:
    """Make a node hand over its virtual hosts, and wait until it owns none."""
    if node is None and "," in (server or ""):
        raise Failure(ExitCode.USAGE, "give the NODE, since --server has several addresses")
    with connect(server, None) as client:
        before = client.cluster_status()
        node = before.node if node is None else node
        client.drain(node, undo=undo)
        if undo:
            report(json, f"node {node} may own virtual hosts again", node=node, draining=False)
            return
        owned = [vhost.name for vhost in before.vhosts if vhost.owner == node]
        _wait_drained(client, node, set(owned), _DRAIN_TIMEOUT if timeout is None else timeout)
    line = f"node {node} owns nothing; it handed over {counted(len(owned), 'virtual host')}"
    report(json, line, node=node, draining=True, moved=owned)


def _wait_drained(client: Client, node: str, owned: set[str], timeout: timedelta) -> None:
    """Waits until other nodes have claimed the node's virtual hosts, not just until it lets go."""
    deadline = time.monotonic() + timeout.total_seconds()
    while left := [
        vhost.name
        for vhost in client.cluster_status().vhosts
        if vhost.owner == node or (vhost.name in owned and not vhost.owner)
    ]:
        if time.monotonic() >= deadline:
            names = ", ".join(map(quote, left[:_MOST_NAMED])) + ", ..." * (len(left) > _MOST_NAMED)
            raise Failure(
                ExitCode.FAILED,
                f"after {timeout.total_seconds():g} s, node {node} has yet to hand over "
                f"{counted(len(left), 'virtual host')} ({names}); it goes on draining, so see "
                "`exchanged cluster status`, or end that with --undo",
            )
        time.sleep(_POLL_SECONDS)


@commands.command()
def adopt(
    cluster: Annotated[
        str, setting("--cluster", "URL", parse_database, "The cluster's PostgreSQL database.")
    ],
    data_dir: DataDir = DEFAULT_DATA_DIR,
    config: Annotated[Path | None, config_option("A settings file for those two flags.")] = None,
    vhosts: Annotated[
        list[str] | None,
        text_option("--vhost", "NAME", "Only this virtual host; may repeat. By default all."),
    ] = None,
    json: JsonLines = False,
) -> None:
    """Copy a stopped single daemon's store into a cluster: all of it, or nothing."""
    if not find_spec("asyncpg"):
        raise Failure(ExitCode.FAILED, "this needs asyncpg: pip install 'exchanged[cluster]'")
    from exchanged.cluster.adopting import adopt as adopt_stores
    from exchanged.cluster.risks import unverified_hosts
    from exchanged.log.directory import Catalog, stopped

    if warning := unverified_hosts(cluster):
        complain(f"warning: {warning}")
    with store_errors(), stopped(data_dir):
        stores = _chosen(Catalog.read(data_dir).paths(data_dir), vhosts, data_dir)
        _verify(stores)
        with bar("adopting", size_of(stores.values())) as shown:
            asyncio.run(adopt_stores(cluster, stores, shown.advance))
    for name in stores:
        report_vhost(json, name, "adopted")


@commands.command()
def recover(
    copy: Annotated[
        Path, typer.Argument(metavar="COPY", help="A folder in set-aside/ of a node's data.")
    ],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Count what is missing, and send nothing.")
    ] = False,
    json: JsonObject = False,
    server: Server = None,
) -> None:
    """Republish the messages that the database has lost, from a copy that a node has set aside."""
    from exchanged.cluster import recovering
    from exchanged.log.checksum import Damaged
    from exchanged.log.copies import CopyDirectory, Fork
    from exchanged.log.store import Store

    with store_errors():
        fork, name = Fork.read(copy), CopyDirectory.name_of(copy) or ""
        try:
            with closing(Store(copy, name, read_only=True)) as store:
                lost = recovering.LostTail(store, name, fork)
                if dry_run:
                    result = recovering.RecoveryReport(missing=sum(1 for _ in lost.messages()))
                else:
                    with connect(server, name) as client:
                        result = recovering.recover(lost, client)
        except Damaged as error:
            raise Failure(
                ExitCode.FAILED,
                f"the copy in {copy} is not whole ({error}); use the one that another node has set "
                "aside",
            ) from None
    verdict = f"the database has lost {counted(result.missing, 'message')}"
    if not dry_run:
        verdict += f"; {result.published} published again, {result.duplicates} already there"
    problems = [f"{text} ({counted(count, 'time')})" for text, count in result.problems.items()]
    report_vhost(json, name, verdict, problems, **vars(result) | {"problems": problems})
    if problems:
        raise Failure(
            ExitCode.FAILED,
            "not everything was recovered; keep the copy, fix these problems, and run this again",
        )


def _chosen(stores: dict[str, Path], names: list[str] | None, data_dir: Path) -> dict[str, Path]:
    if missing := [name for name in names or () if name not in stores]:
        raise Failure(ExitCode.FAILED, f"{data_dir} has no virtual host {quote(missing[0])}")
    return {name: stores[name] for name in sorted(names or stores)}


def _verify(stores: dict[str, Path]) -> None:
    from exchanged.maintenance.verify import check

    with bar("verifying", size_of(stores.values())) as shown:
        for name, path in stores.items():
            if problems := check(path, name, shown.advance):
                raise Failure(
                    ExitCode.FAILED,
                    f"virtual host {quote(name)} is damaged ({problems[0]}), so nothing was "
                    "adopted; restore a backup, or run `exchanged repair`",
                )
