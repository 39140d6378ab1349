"""A request's messages, checked for all that needs no state.

The messages stay as the publisher encoded them. Only their addresses are kept decoded.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import blake2b

from google.protobuf.message import DecodeError

from exchanged import limits
from exchanged.errors import Reason, Refused
from exchanged.routing.walk import Address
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
DIGEST_BYTES = 16


@dataclass(frozen=True, slots=True)
class Batch:
    messages: list[bytes]
    # None where the message is refused.
    addresses: list[Address | None]
    # These go by index, and have only the messages concerned.
    refusals: dict[int, Refused] = field(default_factory=dict)
    ttls: dict[int, int] = field(default_factory=dict)
    # The digests of idempotency keys.
    keys: dict[int, bytes] = field(default_factory=dict)


def check_count(count: int) -> None:
    if count > limits.REQUEST_MESSAGES:
        raise Refused(
            Reason.TOO_MANY_MESSAGES,
            f"the request has {count} messages; the limit is {limits.REQUEST_MESSAGES}, so send "
            "them in several",
        )


def check_batch(encoded: Sequence[bytes], body_limit: int) -> Batch:
    batch = Batch(list(encoded), [])
    addresses, decode = batch.addresses, Message.FromString
    for data in batch.messages:
        try:
            message = decode(data)
            body = len(message.body)
            if body > body_limit:
                raise Refused(
                    Reason.MESSAGE_TOO_LARGE,
                    f"the message's body has {body} bytes; the limit is {body_limit} bytes, and "
                    "the daemon's --max-message-size sets it",
                )
            if len(data) - body > _TOO_FEW_TO_NEST:
                _check_beside_body(message, len(data) - body)
            if message.HasField("ttl"):
                batch.ttls[len(addresses)] = limits.check_duration("the ttl", ttl_of(message))
            if key := message.idempotency_key:
                batch.keys[len(addresses)] = blake2b(
                    key.encode(), digest_size=DIGEST_BYTES
                ).digest()
        except DecodeError:
            batch.refusals[len(addresses)] = Refused(
                Reason.MALFORMED_MESSAGE,
                "the message cannot be decoded: it is no exchanged.v1.Message, a string in it is "
                f"not UTF-8, or its headers nest far past the limit of {limits.TABLE_DEPTH} levels",
            )
            addresses.append(None)
        except Refused as refusal:
            batch.refusals[len(addresses)] = refusal.fresh()
            addresses.append(None)
        else:
            addresses.append((message.exchange, message.routing_key))
    return batch


def ttl_of(message: Message) -> int:
    return limits.nanoseconds(message.ttl)


def _check_beside_body(message: Message, size: int) -> None:
    headers = message.headers
    if size > limits.NAME_BYTES:
        for name in _NAMES:
            limits.check_name(f"the message's {name}", getattr(message, name))
        limits.check_table("headers", headers)
    elif headers:
        limits.check_nesting("headers", headers)
    if size > _BESIDE_BODY:
        raise Refused(
            Reason.MESSAGE_TOO_LARGE,
            f"the message has {size} bytes beside its body; the limit is {_BESIDE_BODY} bytes",
        )
