"""The x-delayed-message type. It matches as another type does, and this module reads the delay."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache

from exchanged import limits
from exchanged.errors import Reason, Refused
from exchanged.routing.values import show
from exchanged.v1.message_pb2 import Message, Value

TYPE = "x-delayed-message"
TYPE_ARGUMENT = "x-delayed-type"
HEADER = "x-delay"

_DECIMAL = re.compile(r"[+-]?([0-9]{1,64}(\.[0-9]{0,64})?|\.[0-9]{1,64})")


def delay_of(value: Value | None) -> int:
    """Returns nanoseconds, rounded up so that no message is early. 0 means no delay."""
    if value is None:
        return 0
    kind = value.WhichOneof("kind")
    milliseconds: int | float | Decimal
    if kind == "int_value":
        milliseconds = value.int_value
    elif kind == "double_value" and math.isfinite(value.double_value):
        milliseconds = value.double_value
    elif kind == "string_value" and _DECIMAL.fullmatch(value.string_value):
        milliseconds = Decimal(value.string_value)
    else:
        raise Refused(
            Reason.INVALID_DELAY,
            f"the header x-delay is {show(value)}; give milliseconds as an integer, a float or a "
            "decimal string",
        )
    if milliseconds > limits.DELAY_MS:
        raise Refused(
            Reason.INVALID_DELAY,
            f"the header x-delay is {show(value)} ms; the limit is ten years, {limits.DELAY_MS} ms",
        )
    numerator, denominator = milliseconds.as_integer_ratio()
    return max(0, -(-numerator * 1_000_000 // denominator))


def delays_of(messages: Iterable[Message]) -> list[int]:
    """`delay_of` for each message, with 0 for an invalid delay. It is quickest for integers.

    The messages must be copies, since those without the header get an empty one.
    """
    values = [each.headers[HEADER] for each in messages]
    return [
        whole * 1_000_000 if 0 < (whole := each.int_value) <= limits.DELAY_MS else _or_zero(each)
        for each in values
    ]


def _or_zero(value: Value) -> int:
    encoded = value.SerializeToString()
    return _decoded(encoded) if len(encoded) <= limits.NAME_BYTES else _decoded.__wrapped__(encoded)


@lru_cache(maxsize=256)
def _decoded(value: bytes) -> int:
    try:
        return delay_of(Value.FromString(value))
    except Refused:
        return 0
