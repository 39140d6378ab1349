"""A request's messages, checked for all that needs no state.

The messages stay as the publisher encoded them. Only what routing reads is kept beside them.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from hashlib import blake2b

from google.protobuf.message import DecodeError

from exchanged import limits
from exchanged.errors import Reason, Refused
from exchanged.routing.cache import Lookups
from exchanged.state import labels
from exchanged.v1.encoded_pb2 import Merged
from exchanged.v1.message_pb2 import Message

# With no more bytes than this beside its body, a message is within the limits on names and tables.
# A level of nesting takes four bytes at the least.
_TOO_FEW_TO_NEST = 4 * limits.TABLE_DEPTH
# Headers and all the names fit in this. It bounds the fields that this version does not know.
_BESIDE_BODY = limits.TABLE_BYTES + 4 * limits.KIB
_NAMES = (
    *("exchange", "routing_key", "message_id", "content_type"),
    *("correlation_id", "reply_to", "idempotency_key"),
)
_AMQP_NAMES = ("content_encoding", "type", "user_id", "app_id", "cluster_id")
DIGEST_BYTES = 16
_MALFORMED = Refused(
    Reason.MALFORMED_MESSAGE,
    "the message cannot be decoded: it is no exchanged.v1.Message, a string in it is not UTF-8, "
    f"or its headers nest far past the limit of {limits.TABLE_DEPTH} levels",
)


@dataclass(frozen=True, slots=True)
class Batch:
    messages: list[bytes]
    lookups: Lookups
    # These go by index, and have only the messages concerned.
    refusals: dict[int, Refused] = field(default_factory=dict)
    ttls: dict[int, int] = field(default_factory=dict)
    # The digests of idempotency keys.
    keys: dict[int, bytes] = field(default_factory=dict)
    user_ids: dict[int, str] = field(default_factory=dict)
    has_message_ids: bool = True

    def refuse(self, index: int, why: Refused) -> None:
        """It is then no duplicate either."""
        self.refusals.setdefault(index, why)
        self.keys.pop(index, None)


def check_count(count: int, what: str = "messages") -> None:
    if count > limits.REQUEST_MESSAGES:
        raise Refused(
            Reason.TOO_MANY_MESSAGES,
            f"the request has {count} {what}; the limit is {limits.REQUEST_MESSAGES}, so send "
            "them in several",
        )


def check_batch(messages: list[bytes], body_limit: int, frame: bytes | None = None) -> Batch:
    """`frame` is the request that they came in, if that is at hand."""
    refusals: dict[int, Refused] = {}
    try:
        bare = labels.without_bodies(frame or labels.frame_of(messages))
    except DecodeError:
        refusals = {index: _MALFORMED for index, each in enumerate(messages) if _is_malformed(each)}
        sound = [b"" if index in refusals else each for index, each in enumerate(messages)]
        bare = labels.without_bodies(labels.frame_of(sound))
    fields = labels.fields_in(bare)
    parts = labels.messages_in(bare)
    # Without bodies, messages that have no properties are their addresses.
    lookups = labels.lookups(bare, fields) if fields.ListFields() else Lookups(parts, list)
    batch = Batch(messages, lookups, refusals, has_message_ids=fields.HasField("message_id"))
    for index in _worth_a_look(messages, body_limit, parts, fields):
        if index not in refusals:
            try:
                _check_one(batch, index, body_limit)
            except DecodeError:
                refusals[index] = _MALFORMED
            except Refused as refusal:
                refusals[index] = refusal.fresh()
    return batch


def _is_malformed(message: bytes) -> bool:
    try:
        labels.without_bodies(labels.frame_of([message]))
    except DecodeError:
        return True
    return False


def _worth_a_look(
    messages: list[bytes], body_limit: int, parts: list[bytes], fields: Merged.Fields
) -> Iterable[int]:
    """Most messages are too small and too plain to break any limit."""
    unusual = fields.headers.value.HasField("kind") or fields.amqp.HasField("user_id")
    if unusual or fields.HasField("ttl") or fields.HasField("idempotency_key"):
        return range(len(messages))
    whole = _longer(messages, min(body_limit, limits.TABLE_BYTES))
    return {*whole, *_longer(parts, limits.NAME_BYTES)}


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


def _check_one(batch: Batch, index: int, body_limit: int) -> None:
    message = Message.FromString(batch.messages[index])
    check_body_size(body := len(message.body), body_limit)
    if (beside := len(batch.messages[index]) - body) > _TOO_FEW_TO_NEST:
        _check_beside_body(message, beside)
    if message.HasField("ttl"):
        batch.ttls[index] = limits.check_duration("the ttl", ttl_of(message))
    if key := message.idempotency_key:
        batch.keys[index] = blake2b(key.encode(), digest_size=DIGEST_BYTES).digest()
    if message.amqp.HasField("user_id"):
        batch.user_ids[index] = message.amqp.user_id


def ttl_of(message: Message) -> int:
    return limits.nanoseconds(message.ttl)


def _check_beside_body(message: Message, size: int) -> None:
    headers = message.headers
    if size > limits.NAME_BYTES:
        for name in _NAMES:
            limits.check_name(f"the message's {name}", getattr(message, name))
        for name in _AMQP_NAMES if message.HasField("amqp") else ():
            limits.check_name(f"the message's amqp.{name}", getattr(message.amqp, name))
        limits.check_table("headers", headers)
    elif headers:
        limits.check_nesting("headers", headers)
    # AMQP's encoding of the properties says the same again.
    if size > _BESIDE_BODY + min(len(message.amqp.encoded), _BESIDE_BODY):
        raise Refused(
            Reason.MESSAGE_TOO_LARGE,
            f"the message has {size} bytes beside its body; the limit is {_BESIDE_BODY} bytes",
        )
