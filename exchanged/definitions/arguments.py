"""Converts RabbitMQ's arguments to those that the daemon accepts, and notes each difference."""

from collections.abc import Iterator, Mapping
from typing import Any

from exchanged.client._values import write_table
from exchanged.definitions.findings import Effect, Findings
from exchanged.definitions.reading import Entry, nearest
from exchanged.errors import Refused, quote
from exchanged.routing import delayed
from exchanged.routing.consistent_hash import MAX_WEIGHT
from exchanged.routing.exchange import ALTERNATE, ROUTERS
from exchanged.state import queue_settings
from exchanged.v1 import topology_pb2

HASH = "x-consistent-hash"
_DEAD_LETTER_EXCHANGE, _DEAD_LETTER_KEY = "x-dead-letter-exchange", "x-dead-letter-routing-key"
NO_DEFAULT_LIMIT = (
    "RabbitMQ 4 gives a quorum queue a delivery limit of 20 unless x-delivery-limit sets one, "
    "and exchanged gives it none"
)
_QUEUE_TYPES = {
    "quorum": "quorum queues become ordinary queues: on disk, but on one machine",
    "stream": "streams become ordinary queues: a settled message is gone for all consumers",
}
_LOST = {
    "x-max-priority": "messages are delivered in order, whatever their priority",
    "x-queue-mode": "every queue keeps its messages on disk",
    "x-max-age": "x-message-ttl is the nearest thing",
}


def matching_type(type: str, arguments: Mapping[str, Any]) -> str:
    inner = arguments.get(delayed.TYPE_ARGUMENT)
    return inner if type == delayed.TYPE and isinstance(inner, str) else type


def is_whole(value: object) -> bool:
    return type(value) is int or (isinstance(value, float) and value.is_integer())


def for_exchange(entry: Entry, given: Mapping[str, Any], findings: Findings) -> dict[str, Any]:
    _note_transient(entry, findings)
    type = matching_type(entry["type"], given)
    if type not in ROUTERS:
        return dict(given)
    if type == HASH:
        remark = "the hash is another, so keys go to other destinations than in RabbitMQ"
        findings.note(Effect.DIFFERS, remark, entry.subject)
    known = [ALTERNATE, *ROUTERS[type].arguments]
    known += [delayed.TYPE_ARGUMENT] * (entry["type"] == delayed.TYPE)
    if "hash-property" in given:
        remark = 'the argument "hash-property", which means nothing for this type'
        findings.note(Effect.LEFT_OUT, remark, entry.subject)
    kept = {name: value for name, value in given.items() if name != "hash-property"}
    _note_unknown(entry, kept, known, findings)
    return kept


def for_queue(
    entry: Entry, type: str, given: Mapping[str, Any], findings: Findings
) -> dict[str, Any]:
    def differs(remark: str) -> None:
        findings.note(Effect.DIFFERS, remark, entry.subject)

    _note_transient(entry, findings)
    if type in _QUEUE_TYPES:
        differs(_QUEUE_TYPES[type])
    if type == "quorum" and "x-delivery-limit" not in given:
        differs(NO_DEFAULT_LIMIT)
    arguments = dict(given)
    if type == "quorum" and "x-delivery-limit" in given:
        # Drop x-queue-type. An export adds it to such queues, and importing that export must match
        # them.
        arguments.pop("x-queue-type", None)
    _note_unknown(entry, arguments, [*queue_settings.ARGUMENTS, "x-queue-type"], findings)
    if arguments.get("x-overflow") == "reject-publish-dlx":
        differs("reject-publish-dlx becomes reject-publish: a refused message is no dead letter")
    if "x-expires" in arguments:
        differs("x-expires counts from the import, so a queue that nobody uses by then is deleted")
    if _DEAD_LETTER_KEY in arguments and _DEAD_LETTER_EXCHANGE not in arguments:
        del arguments[_DEAD_LETTER_KEY]
        remark = f"{_DEAD_LETTER_KEY}, which does nothing without {_DEAD_LETTER_EXCHANGE}"
        findings.note(Effect.LEFT_OUT, remark, entry.subject)
    return _respelled(arguments)


def dead_letter_target(arguments: Mapping[str, Any]) -> tuple[str, str] | None:
    """Returns the kind and name of a queue's dead-letter target, from its checked arguments."""
    exchange = arguments.get(_DEAD_LETTER_EXCHANGE)
    if exchange == "" and _DEAD_LETTER_KEY in arguments:
        return "queue", arguments[_DEAD_LETTER_KEY]
    return ("exchange", exchange) if exchange else None


def queue_faults(arguments: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yields each invalid argument. The daemon's check stops at the first, so check them singly."""
    for name, value in _respelled(arguments).items():
        alone = topology_pb2.Queue()
        try:
            write_table(alone.arguments, {_DEAD_LETTER_EXCHANGE: "", name: value}, "arguments")
            queue_settings.check_arguments(alone, keep_unknown=True)
        except (Refused, ValueError) as error:
            yield name, str(error).removeprefix('queue "": ')


def binding_differences(type: str, key: str, arguments: Mapping[str, Any]) -> Iterator[str]:
    """Describes how a binding from this type of exchange would match differently in RabbitMQ."""
    if type == HASH and key.isascii() and key.isdigit() and float(key) > MAX_WEIGHT:
        yield f"a weight above {MAX_WEIGHT} counts as {MAX_WEIGHT} in exchanged"
    elif type == "headers":
        attributes = {name: value for name, value in arguments.items() if name != "x-match"}
        with_x = str(arguments.get("x-match")).endswith("-with-x")
        if not with_x and any(name.startswith("x-") for name in attributes):
            yield "attributes that start with x- count in exchanged, and RabbitMQ skips them"
        if "" in attributes.values():
            yield 'the attribute value "" matches any value in exchanged, and only "" in RabbitMQ'
    elif type.startswith("x-jms-") and any("selector" in name for name in arguments):
        yield "exchanged does not evaluate JMS selectors"


def _respelled(arguments: Mapping[str, Any]) -> dict[str, Any]:
    changed = dict(arguments)
    if changed.get("x-overflow") == "reject-publish-dlx":
        changed["x-overflow"] = "reject-publish"
    # For RabbitMQ every negative number means no limit, and for the daemon only -1.
    if is_whole(limit := changed.get("x-delivery-limit", 0)) and limit < 0:
        changed["x-delivery-limit"] = -1
    return changed


def _note_unknown(
    entry: Entry, given: Mapping[str, Any], known: list[str], findings: Findings
) -> None:
    for name in given:
        if name not in known:
            remark = f"the argument {quote(name, 60)} is kept without effect"
            if name in _LOST:
                remark += f": {_LOST[name]}"
            elif near := nearest(name, known):
                remark += f" (did you mean {quote(near)}?)"
            findings.note(Effect.DIFFERS, remark, entry.subject)


def _note_transient(entry: Entry, findings: Findings) -> None:
    if not entry["durable"]:
        remark = "it is transient, so it goes at the daemon's next start; import it again then"
        findings.note(Effect.DIFFERS, remark, entry.subject)
