"""The message properties that exist only for AMQP, and their encoding."""

from dataclasses import dataclass, field

from exchanged.v1 import message_pb2


@dataclass(frozen=True, kw_only=True)
class AmqpProperties:
    """The AMQP 0-9-1 properties that a message has no other field for. An absent one is None.

    `timestamp` is seconds since the Unix epoch. `encoded` is what an AMQP publisher sent, so a
    message that is published again with these properties keeps its headers' exact AMQP types.
    """

    content_encoding: str | None = None
    delivery_mode: int | None = None
    priority: int | None = None
    timestamp: int | None = None
    type: str | None = None
    user_id: str | None = None
    app_id: str | None = None
    cluster_id: str | None = None
    encoded: bytes = field(default=b"", repr=False, compare=False)


_BITS = {"delivery_mode": 8, "priority": 8, "timestamp": 64}


def encode_amqp(properties: AmqpProperties) -> message_pb2.AmqpProperties:
    if not isinstance(properties, AmqpProperties):
        raise TypeError(f"amqp must be AmqpProperties, not {type(properties).__name__}")
    for name, bits in _BITS.items():
        if (number := getattr(properties, name)) is None:
            continue
        if not isinstance(number, int):
            raise TypeError(f"amqp.{name} must be an int, not {type(number).__name__}")
        if not 0 <= number < 2**bits:
            raise ValueError(f"amqp.{name} must be from 0 to {2**bits - 1}, not {number}")
    return message_pb2.AmqpProperties(**vars(properties))


def read_amqp(message: message_pb2.Message) -> AmqpProperties | None:
    if not message.HasField("amqp"):
        return None
    # ListFields leaves out fields that a newer daemon has added, so every name here is known.
    return AmqpProperties(**{each.name: value for each, value in message.amqp.ListFields()})
