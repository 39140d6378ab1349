"""What `exchanged import` prints, for people and for scripts."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple, NoReturn

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.output import complain, counted, say, to_json
from exchanged.cli.wording import flag_words, flags
from exchanged.client._values import read_table
from exchanged.definitions.contents import destination_of
from exchanged.definitions.findings import Effect, Findings, Subject, name_binding
from exchanged.definitions.plan import Plan
from exchanged.errors import quote
from exchanged.v1.topology_pb2 import Exchange, Queue

_KINDS = ("exchange", "queue", "binding")
_HEADINGS = {
    Effect.FOLDED: "Policies that became fixed arguments:",
    Effect.DIFFERS: "Treated differently:",
    Effect.LEFT_OUT: "Not carried over:",
}
_SUBJECTS_SHOWN = 10


class Mistake(NamedTuple):
    line: int | None
    column: int | None
    path: str
    message: str


def refuse(file: str, mistakes: list[Mistake], as_json: bool) -> NoReturn:
    if as_json:
        say(to_json({"mistakes": [each._asdict() for each in mistakes]}))
    else:
        for line, column, path, message in mistakes:
            place = f", line {line}, column {column}" if line else ""
            complain(": ".join(filter(None, [file + place, path, message])))
    summary = f"{file} has {counted(len(mistakes), 'mistake')}; nothing was changed"
    raise Failure(ExitCode.FAILED, summary)


def tell(plans: list[Plan], findings: Findings, dry_run: bool, as_json: bool) -> None:
    if as_json:
        notes = [
            {"effect": effect, "remark": remark, "subjects": [each._asdict() for each in subjects]}
            for (effect, remark), subjects in findings.notes.items()
        ]
        vhosts = [_as_json(plan) for plan in plans]
        say(to_json({"mistakes": [], "dry_run": dry_run, "vhosts": vhosts, "notes": notes}))
        return
    for plan in plans:
        say(_summary(plan, dry_run))
        for line in _difference(plan) if dry_run else ():
            say(f"  + {line}")
    if not plans:
        say("the file has no virtual host, exchange, queue or binding")
    for line in note_lines(findings, None if dry_run else _SUBJECTS_SHOWN):
        say(line)


def note_lines(findings: Findings, most: int | None) -> Iterator[str]:
    for effect, heading in _HEADINGS.items():
        notes = [(remark, found) for (e, remark), found in findings.notes.items() if e is effect]
        if notes:
            yield heading
        for remark, subjects in notes:
            yield f"  {remark}"
            yield from _listed(subjects, most)


def _listed(subjects: dict[Subject, None], most: int | None) -> Iterator[str]:
    yield from (f"    {subject}" for subject in islice(subjects, most))
    if most and len(subjects) > most:
        yield f"    and {len(subjects) - most} more, which --dry-run lists"


def _summary(plan: Plan, dry_run: bool) -> str:
    new = plan.additions
    counts = zip((len(new.exchanges), len(new.queues), len(new.bindings)), _KINDS, strict=True)
    added = ", ".join(counted(count, kind) for count, kind in counts if count) or "nothing"
    same = ", ".join(counted(plan.unchanged[kind], kind) for kind in _KINDS if plan.unchanged[kind])
    return (
        f"{'new ' * plan.is_new}virtual host {quote(plan.vhost)}: "
        f"{'would add' if dry_run else 'added'} {added}{f'; already there: {same}' * bool(same)}"
    )


def _difference(plan: Plan) -> Iterator[str]:
    def flagged(what: str, made: Exchange | Queue) -> str:
        return line(", ".join([what, *flag_words(made)]), made.arguments)

    def line(what: str, arguments: Any) -> str:
        return f"{what} {to_json(read_table(arguments), ascii_only=False)}" if arguments else what

    for exchange in plan.additions.exchanges:
        yield flagged(f"exchange {quote(exchange.name)}, {exchange.type}", exchange)
    for queue in plan.additions.queues:
        yield flagged(f"queue {quote(queue.name)}", queue)
    for each in plan.additions.bindings:
        yield line(name_binding(each.source, *destination_of(each), each.key), each.arguments)


def _as_json(plan: Plan) -> dict[str, object]:
    new = plan.additions
    return {
        "name": plan.vhost,
        "new": plan.is_new,
        "added": {
            "exchanges": [
                {
                    "name": each.name,
                    "type": each.type,
                    "arguments": read_table(each.arguments),
                    **flags(each),
                }
                for each in new.exchanges
            ],
            "queues": [
                {"name": each.name, "arguments": read_table(each.arguments), **flags(each)}
                for each in new.queues
            ],
            "bindings": [
                {
                    "source": each.source,
                    "destination_type": destination_of(each)[0],
                    "destination": destination_of(each)[1],
                    "routing_key": each.key,
                    "arguments": read_table(each.arguments),
                }
                for each in new.bindings
            ],
        },
        "unchanged": {f"{kind}s": plan.unchanged[kind] for kind in _KINDS},
    }
