"""The commands that need no subscription: pull, settle and peek."""

from datetime import timedelta
from typing import Annotated, Any

import typer

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.messages import queued_fields, show_queued
from exchanged.cli.options import (
    JsonLines,
    JsonObject,
    Server,
    Vhost,
    connect,
    duration_option,
    number,
    number_option,
    text_argument,
)
from exchanged.cli.output import counted, local_time, report, say, to_json
from exchanged.limits import REQUEST_MESSAGES

Queue = Annotated[str, text_argument("QUEUE", "The queue.")]


def pull(
    queue: Queue,
    count: Annotated[
        int, typer.Option(min=1, max=REQUEST_MESSAGES, metavar="N", help="Take up to this many.")
    ] = 1,
    lease: Annotated[
        timedelta | None, duration_option("--lease", "How long to reserve them; by default 30s.")
    ] = None,
    json: JsonLines = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Take messages under a lease, for `settle`.

    What is not settled when the lease ends goes back to the queue. Exits with 5 if no message
    is ready.
    """
    with connect(server, vhost) as client:
        taken = client.pull(queue, limit=count, lease=lease)
    if taken is None:
        raise Failure(ExitCode.TOO_FEW, f'no message is ready in queue "{queue}"')
    if json:
        terms = {"lease_id": taken.id, "lease_end_time": taken.end_time}
        for message in taken.messages:
            say(to_json(terms | queued_fields(message)))
    else:
        say(f"lease {taken.id}, until {local_time(taken.end_time)}")
        show_queued(taken.messages)


def _sequences(flag: str, help: str) -> Any:
    return number_option(flag, "SEQUENCE", f"{help} May repeat.")


def settle(
    queue: Queue,
    lease: Annotated[
        int, typer.Argument(metavar="LEASE", parser=number, help="The id that `pull` gave.")
    ],
    ack: Annotated[list[int] | None, _sequences("--ack", "Acknowledge this message.")] = None,
    requeue: Annotated[list[int] | None, _sequences("--requeue", "Requeue this message.")] = None,
    reject: Annotated[list[int] | None, _sequences("--reject", "Reject this message.")] = None,
    after: Annotated[
        timedelta | None, duration_option("--after", "Delay the requeued messages this long.")
    ] = None,
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Settle pulled messages.

    Exits with 6 if one of them was no longer under the lease.
    """
    ack, requeue, reject = ack or [], requeue or [], reject or []
    named = ack + requeue + reject
    if not named:
        raise Failure(ExitCode.USAGE, "give --ack, --requeue or --reject")
    if len(set(named)) < len(named):
        raise Failure(ExitCode.USAGE, "a sequence is named twice")
    if after is not None and not requeue:
        raise Failure(ExitCode.USAGE, "--after goes with --requeue")
    with connect(server, vhost) as client:
        settled = client.settle(
            queue, lease, ack=ack, requeue=requeue, reject=reject, requeue_after=after
        )
    report(json, f"settled {counted(settled, 'message')}", settled=settled)
    if settled < len(named):
        raise Failure(
            ExitCode.TOO_LATE,
            f"lease {lease} did not hold {len(named) - settled} of {len(named)}: "
            "the lease has ended, or they were settled before, or were not pulled under it",
        )


def peek(
    queue: Queue,
    count: Annotated[int, typer.Option(min=1, metavar="N", help="Show up to this many.")] = 10,
    after: Annotated[
        int | None, number_option("--after", "SEQUENCE", "Show only later sequences.")
    ] = None,
    json: JsonLines = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Show a queue's first ready messages, and leave them in the queue."""
    with connect(server, vhost) as client:
        messages = client.peek(queue, limit=count, after_sequence=after or 0)
    if json:
        for message in messages:
            say(to_json(queued_fields(message)))
    else:
        show_queued(messages)
