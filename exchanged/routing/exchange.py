"""An exchange: the table of types, the arguments that each takes, and its bindings."""

from collections.abc import Collection
from difflib import get_close_matches

from exchanged import limits
from exchanged.errors import Reason, Refused, quote
from exchanged.routing import delayed
from exchanged.routing.consistent_hash import ConsistentHashRouter
from exchanged.routing.direct import DirectRouter
from exchanged.routing.fanout import FanoutRouter
from exchanged.routing.headers import HeadersRouter
from exchanged.routing.router import Binding, Router
from exchanged.routing.topic import TopicRouter
from exchanged.routing.values import show
from exchanged.v1 import topology_pb2

ROUTERS: dict[str, type[Router]] = {
    "direct": DirectRouter,
    "topic": TopicRouter,
    "fanout": FanoutRouter,
    "headers": HeadersRouter,
    "x-jms-queue": DirectRouter,
    "x-jms-topic": TopicRouter,
    "x-consistent-hash": ConsistentHashRouter,
}
TYPES = (*ROUTERS, delayed.TYPE)
ALTERNATE = "alternate-exchange"
ARGUMENTS = (ALTERNATE, delayed.TYPE_ARGUMENT, *(a for r in ROUTERS.values() for a in r.arguments))


class Exchange:
    def __init__(self, declaration: topology_pb2.Exchange) -> None:
        # A copy, since a part of a protobuf message keeps the whole of it in memory.
        self.declaration = topology_pb2.Exchange.FromString(declaration.SerializeToString())
        self.name = declaration.name
        self.delays = declaration.type == delayed.TYPE
        alternate = declaration.arguments.get(ALTERNATE)
        self.alternate = None if alternate is None else alternate.string_value
        self.router = ROUTERS[_matching_type(declaration)](declaration.arguments)
        # An ordered set, oldest first.
        self.bindings: dict[Binding, None] = {}

    def bind(self, binding: Binding) -> None:
        self.bindings[binding] = None
        self.router.add(binding)

    def unbind(self, binding: Binding) -> None:
        del self.bindings[binding]
        self.router.remove(binding)


def check_declaration(declaration: topology_pb2.Exchange, keep_unknown: bool = False) -> None:
    """Refuses an unknown type, and arguments that are invalid for the type."""
    subject = f"exchange {quote(declaration.name)}"
    arguments = declaration.arguments
    if declaration.type not in TYPES:
        raise Refused(
            Reason.UNKNOWN_EXCHANGE_TYPE,
            f"{subject} has the unknown type {suggest(declaration.type, TYPES)}",
        )
    limits.check_table("arguments", arguments)
    for name in sorted(arguments):
        if name == "hash-property":
            raise Refused(
                Reason.INVALID_ARGUMENT,
                f"{subject}: hash-property is not supported; copy the property into a header and "
                "name that in hash-header",
            )
        if name not in ARGUMENTS:
            if keep_unknown:
                continue
            raise Refused(
                Reason.UNKNOWN_ARGUMENT,
                f"{subject} has the unknown argument {suggest(name, ARGUMENTS)}",
            )
        if arguments[name].WhichOneof("kind") != "string_value":
            raise Refused(
                Reason.INVALID_ARGUMENT,
                f"{subject}: {name} is {show(arguments[name])}, but must be a string",
            )
        limits.check_name(name, arguments[name].string_value)

    if declaration.type == delayed.TYPE:
        _check_delayed_type(subject, declaration)
    allowed = arguments_of(declaration)
    misplaced = set(arguments).intersection(ARGUMENTS) - set(allowed)
    for name in () if keep_unknown else sorted(misplaced):
        raise Refused(
            Reason.INVALID_ARGUMENT,
            f"{subject} is of type {declaration.type}, where {name} means nothing; it takes only "
            f"{', '.join(allowed)}",
        )


def arguments_of(declaration: topology_pb2.Exchange) -> list[str]:
    """Returns the names of the arguments that the exchange's type takes."""
    delays = [delayed.TYPE_ARGUMENT] * (declaration.type == delayed.TYPE)
    return [ALTERNATE, *delays, *ROUTERS[_matching_type(declaration)].arguments]


def _check_delayed_type(subject: str, declaration: topology_pb2.Exchange) -> None:
    if delayed.TYPE_ARGUMENT not in declaration.arguments:
        raise Refused(
            Reason.INVALID_ARGUMENT,
            f"{subject} needs the argument {delayed.TYPE_ARGUMENT}, which says how it routes what "
            f"is due: one of {', '.join(ROUTERS)}",
        )
    if (inner := _matching_type(declaration)) not in ROUTERS:
        raise Refused(
            Reason.UNKNOWN_EXCHANGE_TYPE,
            f"{subject} cannot have the {delayed.TYPE_ARGUMENT} {suggest(inner, ROUTERS)}",
        )


def _matching_type(declaration: topology_pb2.Exchange) -> str:
    if declaration.type == delayed.TYPE:
        return declaration.arguments[delayed.TYPE_ARGUMENT].string_value
    return declaration.type


def suggest(unknown: str, known: Collection[str]) -> str:
    """Words the end of an error: the unknown name, the nearest known name, and all known names."""
    nearest = get_close_matches(unknown[: limits.NAME_BYTES].lower(), known, n=1, cutoff=0.4)
    hint = f"did you mean {quote(nearest[0])}? Known are" if nearest else "use one of"
    return f"{quote(unknown)}; {hint} {', '.join(known)}"
