"""Validates the messages of a publish request, as far as that is possible without any state.

The messages stay as the publisher encoded them. Only the fields that routing reads are extracted.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any

from google.protobuf.message import DecodeError

from exchanged import limits
from exchanged.errors import Reason, Refused
from exchanged.routing.cache import Lookups
from exchanged.routing.walk import Route
from exchanged.state import projection
from exchanged.v1.encoded_pb2 import Labels, Outline
from exchanged.v1.message_pb2 import Message

# A message with at most this many bytes apart from its body cannot exceed the limits on names and
# tables, because each level of nesting takes at least four bytes.
_ALWAYS_VALID_BYTES = 4 * limits.TABLE_DEPTH
# The limit on a message's size apart from its body. Headers and names that are within their own
# limits always fit, so in effect it limits the fields that this version does not know.
_METADATA_BYTES = limits.TABLE_BYTES + 4 * limits.KIB
_NAMES = (
    *("exchange", "routing_key", "message_id", "content_type"),
    *("correlation_id", "reply_to", "idempotency_key"),
)
_AMQP_NAMES = ("content_encoding", "type", "user_id", "app_id", "cluster_id")
DIGEST_BYTES = 16
# A request that is larger than this is checked in chunks.
CHUNK_BYTES = 4 * limits.MIB
# Messages that average more than this lose their bodies first, since each decoding copies them.
_WORTH_STRIPPING = 2 * limits.KIB
# Messages that average more than this without their bodies are checked one by one, in steps.
_WORTH_OUTLINING = 16 * limits.KIB
# The most places in the merged headers of a batch that are looked at.
_MOST_PLACES = 64
_MALFORMED = Refused(
    Reason.MALFORMED_MESSAGE,
    "the message cannot be decoded: it is no exchanged.v1.Message, a string in it is not UTF-8, "
    f"or its headers nest far past the limit of {limits.TABLE_DEPTH} levels",
)


# By name, those fields of an `Outline.Fields` and of its `amqp` that are set.
_Properties = dict[str, Any]


@dataclass(slots=True)
class Batch:
    messages: list[bytes]
    lookups: Lookups
    # These are keyed by the index of the message, and omit the messages that they do not apply to.
    refusals: dict[int, Refused] = field(default_factory=dict)
    ttls: dict[int, int] = field(default_factory=dict)
    # The digests of idempotency keys.
    keys: dict[int, bytes] = field(default_factory=dict)
    user_ids: dict[int, str] = field(default_factory=dict)
    has_message_ids: bool = True
    # This is None until routing begins. An item is None if its message is refused or not yet
    # routed.
    routes: list[Route | None] | None = None

    @classmethod
    def joined(cls, chunks: Sequence["Batch"]) -> "Batch":
        """Joins chunks that have already been routed into one batch."""
        if len(chunks) == 1:
            return chunks[0]
        routes = [route for chunk in chunks for route in chunk.routes or ()]
        whole = cls([], _JoinedLookups([chunk.lookups for chunk in chunks]), routes=routes)
        for chunk in chunks:
            start = len(whole.messages)
            whole.messages += chunk.messages
            whole.refusals.update({start + n: each for n, each in chunk.refusals.items()})
            whole.ttls.update({start + n: each for n, each in chunk.ttls.items()})
            whole.keys.update({start + n: each for n, each in chunk.keys.items()})
        return whole

    def halt(self, indexes: range) -> None:
        """Once a message in this range is refused, refuses all later ones in the range too."""
        first = next((n for n in indexes if n in self.refusals), None) if self.refusals else None
        if first is not None and self.routes:
            for index in range(first, indexes.stop):
                self.refusals[index], self.routes[index] = self.refusals[first], None

    def refuse(self, index: int, why: Refused) -> None:
        """Refuses a message.

        Its idempotency key is dropped, so it is not reported as a duplicate, and a message that
        already has a refusal keeps that one.
        """
        self.refusals.setdefault(index, why)
        self.keys.pop(index, None)


class _JoinedLookups(Lookups):
    """The chunks have been routed, so only their delays are still needed."""

    def __init__(self, chunks: Sequence[Lookups]) -> None:
        self._chunks = chunks

    def _read_delays(self) -> list[int]:
        return [delay for chunk in self._chunks for delay in chunk.delays()]


def check_count(count: int, what: str = "messages") -> None:
    if count > limits.REQUEST_MESSAGES:
        raise Refused(
            Reason.TOO_MANY_MESSAGES,
            f"the request has {count} {what}; the limit is {limits.REQUEST_MESSAGES}, so send "
            "them in several",
        )


def in_chunks(messages: list[bytes]) -> Iterator[list[bytes]]:
    """Splits messages into chunks that protobuf can decode in a few milliseconds each."""
    start = size = 0
    for end, message in enumerate(messages, 1):
        if (size := size + len(message)) >= CHUNK_BYTES // 8 or end == len(messages):
            yield messages[start:end]
            start, size = end, 0


def check_in_steps(
    messages: list[bytes], body_limit: int, frame: bytes | None = None
) -> Generator[int, None, Batch]:
    """Validates the messages, and yields the cost of each step.

    `frame` is the encoded request that the messages arrived in, if there is one.
    """
    frame = frame or projection.frame_of(messages)
    refusals: dict[int, Refused] = {}
    try:
        if is_stripped := len(frame) > _WORTH_STRIPPING * len(messages):
            frame = projection.without_bodies(frame)
            yield len(frame) // 100
        frame, found, labels = _decode(frame, is_stripped)
    except DecodeError:
        refusals = {index: _MALFORMED for index, each in enumerate(messages) if _is_malformed(each)}
        sound = [b"" if index in refusals else each for index, each in enumerate(messages)]
        frame, found, labels = _decode(projection.frame_of(sound), is_stripped=False)
    # A message without properties has only its exchange and routing key left once the body is
    # removed, so it can be used as its own address.
    lookups = projection.FrameLookups(frame, "", None if found else projection.messages_in(frame))
    batch = Batch(messages, lookups, refusals, {}, {}, {}, "message_id" in found)
    yield len(frame) // 100 + len(messages) // 4
    for index, cost in _suspects(batch, body_limit, frame, found, is_bare=not labels).items():
        if index not in refusals:
            yield cost
            try:
                _check_one(messages[index], body_limit)
            except DecodeError:
                refusals[index] = _MALFORMED
            except Refused as refusal:
                refusals[index] = refusal.fresh()
    for name, read in _READERS.items() if found else ():
        if name in found:
            yield len(messages)
            labels = labels or Labels.FromString(frame)
            read(batch, labels.messages[:])
    for index in refusals:
        batch.keys.pop(index, None)
    return batch


def _decode(frame: bytes, is_stripped: bool) -> tuple[bytes, _Properties, Labels | None]:
    """Raises DecodeError if any message is malformed.

    Returns the frame to go on with, the properties that any message has, and the decoded messages
    if that frame still has their bodies. It has none if there are no properties.
    """
    if not (fields := projection.outline_of(frame).ListFields()):
        return frame if is_stripped else projection.without_bodies(frame), {}, None
    found = {each.name: value for each, value in fields}
    if "amqp" in found:
        for each, value in found["amqp"].ListFields():
            found[each.name] = value
    return frame, found, None if is_stripped else Labels.FromString(frame)


def _is_malformed(message: bytes) -> bool:
    try:
        projection.without_bodies(projection.frame_of([message]))
    except DecodeError:
        return True
    return False


def _suspects(
    batch: Batch, body_limit: int, frame: bytes, found: _Properties, is_bare: bool
) -> dict[int, int]:
    """Returns the indexes of the messages that must be decoded and checked one by one, each with
    the cost of that. Most messages are too small or too simple to exceed any limit."""
    messages = batch.messages
    longest = max(map(len, messages)) if messages else 0
    if longest <= _ALWAYS_VALID_BYTES and longest <= body_limit:
        return {}
    suspects = _longer(batch.lookups.addresses, limits.NAME_BYTES)
    are_valid = len(frame) <= _WORTH_OUTLINING * len(messages) and _are_valid(found, longest)
    # A table is measured as protobuf would encode it, which may be up to twice as long.
    valid_bytes = limits.TABLE_BYTES // 2 if are_valid else _ALWAYS_VALID_BYTES
    if not suspects and longest <= valid_bytes and longest <= body_limit:
        return {}
    parts = projection.messages_in(frame if is_bare else projection.without_bodies(frame))
    suspects += _longer(messages, min(body_limit, limits.TABLE_BYTES)) + _longer(parts, valid_bytes)
    return {index: 5 + len(parts[index]) // 8 for index in suspects}


def _are_valid(found: _Properties, longest: int) -> bool:
    """True if no name is too long and no header too deep. No message is longer than `longest`."""
    names: list[bytes] = []
    for name, value in found.items():
        if name == "headers":
            if not _are_shallow(value, names):
                return False
        elif longest > limits.NAME_BYTES and name not in ("ttl", "amqp"):
            names += value[:]
    return not names or max(map(len, names)) <= limits.NAME_BYTES


def _are_shallow(headers: Outline.Header, names: list[bytes]) -> bool:
    """Also adds the names at all levels to `names`. False may only mean that they are intricate."""
    names += headers.key[:]
    places = [(headers.value, 0)]
    for nested, depth in places:
        if depth > limits.TABLE_DEPTH or len(places) > _MOST_PLACES:
            return False
        if nested.HasField("list_value"):
            places.append((nested.list_value.values, depth + 1))
        if nested.HasField("table_value"):
            table = nested.table_value.fields
            names += table.key[:]
            places.append((table.value, depth + 1))
    return True


def _longer(items: list[bytes], size: int) -> list[int]:
    if max(map(len, items), default=0) <= size:
        return []
    return [index for index, item in enumerate(items) if len(item) > size]


def check_body_size(body: int, body_limit: int) -> None:
    if body > body_limit:
        raise Refused(
            Reason.MESSAGE_TOO_LARGE,
            f"the message's body has {body} bytes; the limit is {body_limit} bytes, and the "
            "daemon's --max-message-size sets it",
        )


def _check_one(encoded: bytes, body_limit: int) -> None:
    message = Message.FromString(encoded)
    check_body_size(body := len(message.body), body_limit)
    if (beside := len(encoded) - body) > _ALWAYS_VALID_BYTES:
        _check_metadata(message, beside)


def _read_ttls(batch: Batch, labels: list[Labels.Label]) -> None:
    batch.ttls = _ttls_of(labels)
    for index, ttl in batch.ttls.items():
        if not 0 <= ttl <= limits.DURATION:
            batch.refuse(index, limits.invalid_duration("the ttl", ttl))


def _read_keys(batch: Batch, labels: list[Labels.Label]) -> None:
    batch.keys = {
        index: blake2b(key.encode(), digest_size=DIGEST_BYTES).digest()
        for index, label in enumerate(labels)
        if (key := label.idempotency_key)
    }


def _read_user_ids(batch: Batch, labels: list[Labels.Label]) -> None:
    amqp = enumerate(label.amqp for label in labels)
    batch.user_ids = {index: each.user_id for index, each in amqp if each.HasField("user_id")}


# Each reads one property of all the messages.
_READERS = {"ttl": _read_ttls, "idempotency_key": _read_keys, "user_id": _read_user_ids}


def ttls_in(messages: Sequence[bytes]) -> dict[int, int]:
    """Returns the TTLs in nanoseconds, by the index of each message that has one."""
    return _ttls_of(projection.labels_in(projection.frame_of(messages)))


def _ttls_of(labels: list[Labels.Label]) -> dict[int, int]:
    return {index: ttl_of(each) for index, each in enumerate(labels) if each.HasField("ttl")}


def ttl_of(message: Message | Labels.Label) -> int:
    ttl = message.ttl
    return ttl.seconds * 10**9 + ttl.nanos


def _check_metadata(message: Message, size: int) -> None:
    headers = message.headers
    if size > limits.NAME_BYTES:
        for name in _NAMES:
            limits.check_name(f"the message's {name}", getattr(message, name))
        for name in _AMQP_NAMES if message.HasField("amqp") else ():
            limits.check_name(f"the message's amqp.{name}", getattr(message.amqp, name))
        limits.check_table("headers", headers)
    elif headers:
        limits.check_nesting("headers", headers)
    # `amqp.encoded` repeats the properties, so it gets an allowance of the same size.
    if size > _METADATA_BYTES + min(len(message.amqp.encoded), _METADATA_BYTES):
        raise Refused(
            Reason.MESSAGE_TOO_LARGE,
            f"the message has {size} bytes beside its body; the limit is {_METADATA_BYTES} bytes",
        )
