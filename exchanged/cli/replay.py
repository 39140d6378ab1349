"""The commands that send past messages again: replay and redrive."""

from datetime import datetime
from typing import Annotated

import typer

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.options import (
    JsonObject,
    Server,
    Vhost,
    choice_option,
    connect,
    number_option,
    text_argument,
    text_option,
    time_option,
)
from exchanged.cli.output import counted, say, to_json
from exchanged.cli.progress import bar
from exchanged.client import Outcome

DryRun = Annotated[bool, typer.Option("--dry-run", help="Count, and change nothing.")]


def replay(
    since: Annotated[datetime | None, time_option("--since", "Only from this time on")] = None,
    until: Annotated[datetime | None, time_option("--until", "Only before this time")] = None,
    exchange: Annotated[
        str | None, text_option("--exchange", "NAME", "Only those sent to this exchange.")
    ] = None,
    pattern: Annotated[
        str | None, text_option("--pattern", "PATTERN", "Only routing keys that match, as a topic.")
    ] = None,
    outcomes: Annotated[
        list[Outcome] | None, choice_option("--outcome", [Outcome.ROUTED, Outcome.UNROUTED])
    ] = None,
    reached_queue: Annotated[
        str | None, text_option("--reached-queue", "NAME", "Only those that reached this queue.")
    ] = None,
    to_queue: Annotated[
        str | None,
        text_option("--to-queue", "NAME", "Put them in this queue instead of routing them."),
    ] = None,
    dry_run: DryRun = False,
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Send past messages again. Without a filter, that is all of them.

    Exits with 1 if any was refused, or else with 4 if any reached no queue and was not delayed.
    """
    with connect(server, vhost) as client, bar("counting" if dry_run else "replaying") as shown:
        report = client.replay(
            since=since,
            until=until,
            exchange=exchange,
            pattern=pattern,
            outcomes=outcomes or (),
            reached_queue=reached_queue,
            to_queue=to_queue,
            dry_run=dry_run,
            progress=shown.set,
        )
    if json:
        say(to_json(report))
    else:
        counts = ", ".join(
            f"{count} {outcome}"
            for outcome in ("routed", "delayed", "unrouted", "refused")
            if (count := getattr(report, outcome))
        )
        done = f"{'would replay' if dry_run else 'replayed'} {counted(report.chosen, 'message')}"
        say(f"{done}: {counts}" if counts else done)
    if report.refused:
        raise Failure(ExitCode.FAILED, f"the first refusal: {report.refusal}")
    if report.unrouted:
        raise Failure(ExitCode.UNROUTED, "some reach no queue; see `exchanged explain`")


def redrive(
    queue: Annotated[str, text_argument("QUEUE", "The queue that holds the dead letters.")],
    limit: Annotated[int | None, number_option("--limit", "N", "Move at most this many.")] = None,
    dry_run: DryRun = False,
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Move dead letters back to the queues that they came from.

    Exits with 1 if any was skipped.
    """
    with connect(server, vhost) as client, bar("counting" if dry_run else "redriving") as shown:
        report = client.redrive(queue, limit=limit, dry_run=dry_run, progress=shown.set)
    if json:
        say(to_json(report))
    else:
        done = f"{'would move' if dry_run else 'moved'} {counted(report.moved, 'message')} back"
        say(f"{done}; {report.skipped} skipped" if report.skipped else done)
    if report.skipped:
        raise Failure(ExitCode.FAILED, f"the first that was skipped: {report.refusal}")
