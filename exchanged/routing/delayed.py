"""The x-delayed-message type. It matches as another type does, and this module reads the delay."""

import math
import re
from decimal import Decimal
from fractions import Fraction

from exchanged import limits
from exchanged.errors import Reason, Refused
from exchanged.routing.router import Envelope
from exchanged.routing.values import show

TYPE = "x-delayed-message"
TYPE_ARGUMENT = "x-delayed-type"

_DECIMAL = re.compile(r"[+-]?([0-9]{1,64}(\.[0-9]{0,64})?|\.[0-9]{1,64})")


def delay_of(message: Envelope) -> int:
    """Returns nanoseconds, rounded up so that no message is early. 0 means no delay."""
    value = message.header("x-delay")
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
    exact = milliseconds if isinstance(milliseconds, int) else Fraction(milliseconds)
    return max(0, math.ceil(exact * 1_000_000))
