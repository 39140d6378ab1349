"""Arguments, bindings, durations and log entries, in words for people."""

from collections.abc import Mapping, Sequence
from datetime import timedelta

from exchanged.cli.messages import preview
from exchanged.cli.output import local_time, to_json
from exchanged.client import Binding, EntryKind, Exchange, LogEntry, Outcome, Queue, Value
from exchanged.v1 import topology_pb2

_Declared = Exchange | Queue | topology_pb2.Exchange | topology_pb2.Queue

_UNITS = {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1_000, "ms": 1}

_SENTENCES = {
    EntryKind.EXCHANGE_DECLARED: 'exchange "{exchange}" declared',
    EntryKind.EXCHANGE_DELETED: 'exchange "{exchange}" deleted',
    EntryKind.QUEUE_DECLARED: 'queue "{queue}" declared',
    EntryKind.QUEUE_DELETED: 'queue "{queue}" deleted',
    EntryKind.QUEUE_PURGED: 'queue "{queue}" purged',
    EntryKind.PUBLISHED: "{message} published{to}",
    EntryKind.RELEASED: '{message} fell due in "{exchange}"',
    EntryKind.DEAD_LETTERED: '{message} dead-lettered from "{queue}"{to}',
    EntryKind.REPLAYED: "{message} replayed",
    EntryKind.REDRIVEN: '{message} redriven from "{queue}"',
    EntryKind.DELIVERED: '{message} delivered from "{queue}"',
    EntryKind.ACKED: '{message} acked in "{queue}"',
    EntryKind.REJECTED: '{message} rejected in "{queue}"',
    EntryKind.RETURNED: '{message} returned to "{queue}"',
    EntryKind.WOKEN: '{message} ready again in "{queue}"',
    EntryKind.DROPPED: '{message} dropped from "{queue}"',
    EntryKind.CANCELLED: '{message} cancelled in "{exchange}"',
    EntryKind.RESCHEDULED: '{message} rescheduled in "{exchange}"',
    EntryKind.UNSPECIFIED: "an entry of a kind that is newer than this command",
}
_DUE = {EntryKind.DELIVERED: "leased until", EntryKind.RETURNED: "waiting until"}


def pairs(arguments: Mapping[str, Value]) -> str:
    """Formats arguments as --arg accepts them."""
    return " ".join(
        f"{key}={value}" if isinstance(value, str) else f"{key}:={to_json(value, ascii_only=False)}"
        for key, value in arguments.items()
    )


def flags(declared: _Declared) -> dict[str, bool]:
    names = ("transient", "auto_delete", "internal", "exclusive")
    return {name: getattr(declared, name) for name in names if hasattr(declared, name)}


def flag_words(declared: _Declared) -> list[str]:
    return [name.replace("_", "-") for name, is_set in flags(declared).items() if is_set]


def span(duration: timedelta) -> str:
    """Formats a duration as --delay accepts it."""
    rest, words = round(duration / timedelta(milliseconds=1)), ""
    for unit, size in _UNITS.items():
        count, rest = divmod(rest, size)
        words += f"{count}{unit}" if count else ""
    return words or "0s"


def named(noun: str, names: Sequence[str]) -> str:
    listed = ", ".join(f'"{name}"' for name in names)
    return listed and f"{noun}{'s' * (len(names) > 1)} {listed}"


def destination(binding: Binding) -> str:
    return f'exchange "{binding.exchange}"' if binding.queue is None else f'queue "{binding.queue}"'


def selector(binding: Binding) -> str:
    """Describes a binding's key and arguments, for printing after its destination."""
    key = f' with key "{binding.key}"' if binding.key else ""
    return key + (f" with {pairs(binding.arguments)}" if binding.arguments else "")


def sentence(entry: LogEntry, *, body: bool = False) -> str:
    if binding := entry.binding:
        verb = "bound to" if entry.kind is EntryKind.BOUND else "unbound from"
        return f'{destination(binding)} {verb} "{binding.source}"{selector(binding)}'
    words = _SENTENCES[entry.kind].format(
        message="all messages" if entry.sequence is None else f"message {_number(entry)}",
        exchange=entry.exchange,
        queue=entry.queue,
        to="" if entry.exchange is None else f' to "{entry.exchange}"',
    )
    if details := _details(entry):
        words += f" ({', '.join(details)})"
    if entry.outcome:
        words += f": {_result(entry, entry.outcome)}"
    if entry.due_time:
        words += f", {_DUE.get(entry.kind, 'due')} {local_time(entry.due_time)}"
    if body and entry.message:
        words += f"; body: {preview(entry.message.body)}"
    return words


def _number(entry: LogEntry) -> int | None:
    """Returns the message's sequence before this entry. The new one is printed with the result."""
    return entry.source if _renumbered(entry) else entry.sequence


def _renumbered(entry: LogEntry) -> bool:
    return entry.source is not None and entry.outcome is not Outcome.DUPLICATE


def _details(entry: LogEntry) -> list[str]:
    details = [entry.cause] if entry.cause else []
    if isinstance(entry.declared, Exchange):
        details.append(entry.declared.type)
    if entry.declared:
        details += flag_words(entry.declared)
    if entry.declared and entry.declared.arguments:
        details.append(pairs(entry.declared.arguments))
    if entry.message:
        details.append(f'key "{entry.message.routing_key}"')
        if entry.message.message_id:
            details.append(f'id "{entry.message.message_id}"')
    return details


def _result(entry: LogEntry, outcome: Outcome) -> str:
    if outcome is Outcome.DUPLICATE:
        return f"a duplicate of message {entry.source}"
    places = []
    if entry.queues:
        places.append(f"routed to {named('queue', entry.queues)}")
    if entry.holders:
        places.append(f"delayed in {named('exchange', entry.holders)}")
    result = " and ".join(places) or outcome.value
    if _renumbered(entry):
        result += f" as message {entry.sequence}"
    if entry.cycle_queues:
        result += f"; a dead-letter cycle back to {named('queue', entry.cycle_queues)} ends here"
    return result
