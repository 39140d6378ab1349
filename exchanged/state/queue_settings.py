"""A queue's arguments: which exist, which values they allow, and the settings that they give."""

from collections.abc import Collection
from dataclasses import asdict, dataclass

from exchanged import limits
from exchanged.errors import Reason, Refused, quote
from exchanged.routing.exchange import suggest
from exchanged.routing.values import show
from exchanged.v1 import event_pb2, topology_pb2
from exchanged.v1.message_pb2 import Value

_MOST = (1 << 63) - 1
_NO_LIMIT = -1
# The minimum and the maximum of each numeric argument.
_NUMBERS = {
    "x-message-ttl": (0, limits.DELAY_MS),
    "x-expires": (1, limits.DELAY_MS),
    "x-max-length": (0, _MOST),
    "x-max-length-bytes": (0, _MOST),
    "x-delivery-limit": (_NO_LIMIT, _MOST),
}
_NAMES = ("x-dead-letter-exchange", "x-dead-letter-routing-key")
_OVERFLOWS = ("drop-head", "reject-publish")
ARGUMENTS = (*_NUMBERS, *_NAMES, "x-overflow", "x-single-active-consumer")
# Format 1 logged a queue's arguments but not its settings. These are the arguments that had an
# effect in that format, so this list must not grow.
FORMAT_1_ARGUMENTS = (
    *("x-message-ttl", "x-expires", "x-max-length", "x-max-length-bytes", "x-delivery-limit"),
    *("x-dead-letter-exchange", "x-dead-letter-routing-key"),
    *("x-overflow", "x-single-active-consumer"),
)


@dataclass(frozen=True, slots=True)
class QueueSettings:
    """Durations are in nanoseconds. None means that the setting is off."""

    kind: str = "fifo"
    ttl: int | None = None
    expires: int | None = None
    max_length: int | None = None
    max_bytes: int | None = None
    rejects_publishes: bool = False
    delivery_limit: int | None = None
    dead_letter_exchange: str | None = None
    dead_letter_key: str | None = None
    single_active: bool = False

    def to_proto(self) -> event_pb2.QueueSettings:
        return _PLAIN_PROTO if self is PLAIN else event_pb2.QueueSettings(**asdict(self))


PLAIN = QueueSettings()
_PLAIN_PROTO = event_pb2.QueueSettings(kind=PLAIN.kind)


def logged_settings(event: event_pb2.Event) -> QueueSettings:
    """Returns the settings of the queue that the event declares."""
    if not event.HasField("queue_settings"):
        return settings_of(event.queue_declared, FORMAT_1_ARGUMENTS)
    if event.queue_settings == _PLAIN_PROTO:
        return PLAIN
    return QueueSettings(
        **{field.name: value for field, value in event.queue_settings.ListFields()}
    )


def settings_of(
    declaration: topology_pb2.Queue, known: Collection[str] = ARGUMENTS
) -> QueueSettings:
    """Derives the settings from the arguments in `known`, which must already be validated."""
    arguments = {name: value for name, value in declaration.arguments.items() if name in known}
    if not arguments:
        return PLAIN

    def number(name: str, unit: int = 1) -> int | None:
        return (_whole(arguments[name]) or 0) * unit if name in arguments else None

    def text(name: str) -> str | None:
        return arguments[name].string_value if name in arguments else None

    delivery_limit = number("x-delivery-limit")
    return QueueSettings(
        ttl=number("x-message-ttl", 10**6),
        expires=number("x-expires", 10**6),
        max_length=number("x-max-length"),
        max_bytes=number("x-max-length-bytes"),
        rejects_publishes=text("x-overflow") == "reject-publish",
        delivery_limit=None if delivery_limit == _NO_LIMIT else delivery_limit,
        dead_letter_exchange=text("x-dead-letter-exchange"),
        dead_letter_key=text("x-dead-letter-routing-key"),
        single_active=arguments.get("x-single-active-consumer", Value()).bool_value,
    )


def check_arguments(declaration: topology_pb2.Queue, keep_unknown: bool = False) -> None:
    subject, arguments = f"queue {quote(declaration.name)}", declaration.arguments
    limits.check_table("arguments", arguments)
    for name in sorted(arguments):
        if name not in ARGUMENTS:
            if keep_unknown:
                continue
            raise Refused(
                Reason.UNKNOWN_ARGUMENT,
                f"{subject} has the unknown argument {suggest(name, ARGUMENTS)}",
            )
        if wanted := _unmet_requirement(name, arguments[name]):
            raise Refused(
                Reason.INVALID_ARGUMENT,
                f"{subject}: {name} is {show(arguments[name])}, but must be {wanted}",
            )
        limits.check_name(name, arguments[name].string_value)
    if _NAMES[1] in arguments and _NAMES[0] not in arguments:
        raise Refused(Reason.INVALID_ARGUMENT, f"{subject}: {_NAMES[1]} needs {_NAMES[0]} too")


def _unmet_requirement(name: str, value: Value) -> str | None:
    """Says what the value must be, or returns None if it is valid."""
    if name in _NUMBERS:
        (least, most), number = _NUMBERS[name], _whole(value)
        if number is None or not least <= number <= most:
            bound = "up" if most == _MOST else f"to {most} (ten years of milliseconds)"
            return f"a whole number from {least} {bound}"
    elif name in _NAMES:
        return None if value.HasField("string_value") else "a string"
    elif name == "x-overflow":
        return None if value.string_value in _OVERFLOWS else " or ".join(_OVERFLOWS)
    elif not value.HasField("bool_value"):
        return "true or false"
    return None


def _whole(value: Value) -> int | None:
    if value.HasField("double_value") and value.double_value.is_integer():
        return int(value.double_value)
    return value.int_value if value.HasField("int_value") else None
