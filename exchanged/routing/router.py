"""The interface of an exchange type, and the bindings and messages that it is given."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from sys import intern
from typing import ClassVar, NamedTuple, Self

from exchanged.errors import Reason, Refused
from exchanged.routing import delayed
from exchanged.routing.destinations import Destination as Destination
from exchanged.routing.destinations import Matches
from exchanged.routing.steps import Steps
from exchanged.routing.values import canonical_table
from exchanged.v1 import topology_pb2
from exchanged.v1.message_pb2 import Message, Value, ValueTable

Arguments = Mapping[str, Value]


# Bindings to the same destination share one object.
_destination = lru_cache(maxsize=16_384)(Destination)


class _Arguments(bytes):
    """A canonical table, so that equal arguments compare equal. `encoded` has the original."""

    encoded = b""


class Binding(NamedTuple):
    """A binding as a dictionary key. The protobuf message is unhashable, and ten times the size."""

    source: str
    destination: Destination
    key: str = ""
    canonical_arguments: _Arguments = _Arguments()

    @classmethod
    def from_proto(cls, binding: topology_pb2.Binding) -> Self:
        kind = binding.WhichOneof("destination")
        if kind is None:
            raise Refused(
                Reason.INVALID_BINDING,
                "the binding has no destination; set its queue or its exchange",
            )
        destination = _destination(intern(kind), getattr(binding, kind))
        if not binding.arguments:
            return cls(intern(binding.source), destination, binding.key)
        arguments = _Arguments(canonical_table(binding.arguments))
        arguments.encoded = ValueTable(fields=binding.arguments).SerializeToString()
        return cls(intern(binding.source), destination, binding.key, arguments)

    def to_proto(self) -> topology_pb2.Binding:
        binding = topology_pb2.Binding(source=self.source, key=self.key)
        setattr(binding, self.destination.kind, self.destination.name)
        if self.canonical_arguments:
            binding.MergeFrom(topology_pb2.Binding(arguments=self.arguments))
        return binding

    @property
    def arguments(self) -> Arguments:
        return ValueTable.FromString(self.canonical_arguments.encoded).fields


class Miss(NamedTuple):
    binding: Binding
    why: str


class Envelope:
    """A message as routing sees it. Its headers are decoded only if a router asks for them. It
    records which parts were read, since its route is valid for any message that has the same."""

    __slots__ = (
        *("_encoded", "_headers", "_routing_key", "work"),
        *("delay_was_read", "headers_were_read", "key_was_read"),
    )

    def __init__(self, routing_key: str, encoded: bytes | Callable[[], bytes]) -> None:
        """`encoded` is a Message that has the headers, or a function that returns one."""
        self._routing_key = routing_key
        self._encoded = encoded
        self._headers: Mapping[str, Value] | None = None
        self.key_was_read = self.headers_were_read = self.delay_was_read = False
        # The estimated cost of routing it so far, in microseconds of CPU. Routers add to it.
        self.work = 0

    @property
    def routing_key(self) -> str:
        self.key_was_read = True
        return self._routing_key

    @property
    def headers(self) -> Mapping[str, Value]:
        self.headers_were_read = True
        return self._decoded_headers()

    def header(self, name: str) -> Value | None:
        return self.headers.get(name)

    def delay(self) -> int:
        """In nanoseconds. This does not count as reading the headers."""
        self.delay_was_read = True
        return delayed.delay_of(self._decoded_headers().get(delayed.HEADER))

    def _decoded_headers(self) -> Mapping[str, Value]:
        if self._headers is None:
            encoded = self._encoded() if callable(self._encoded) else self._encoded
            self._headers = Message.FromString(encoded).headers
            self.work += 2 + len(self._headers) // 4 + len(encoded) // 2000
        return self._headers


class Explainer:
    """Says how one message fares against single bindings of one exchange. It is used over many
    steps, so it must not read its router, whose bindings may change between them."""

    # Facts that the bindings alone do not show.
    notes: Sequence[str] = ()

    def cost(self, binding: Binding) -> int:
        """Estimates the microseconds that `matches` has just taken."""
        return 1

    def matches(self, binding: Binding) -> bool:
        raise NotImplementedError

    def misses(self, bindings: Sequence[Binding], most: int) -> Steps[list[Miss]]:
        """Picks the nearest of bindings that do not match, and says why each misses."""
        yield 0
        return []


class Router:
    """Matches messages against the bindings of one exchange, by the rule of its type."""

    # The exchange arguments that this type takes.
    arguments: ClassVar[tuple[str, ...]] = ()

    def __init__(self, arguments: Arguments) -> None:
        """The arguments have been checked."""

    def check(self, binding: Binding) -> None:
        """Refuses a binding that makes no sense for this type."""

    def add(self, binding: Binding) -> None:
        raise NotImplementedError

    def remove(self, binding: Binding) -> None:
        raise NotImplementedError

    def match(self, message: Envelope) -> Matches:
        """Returns the destinations of the bindings that match, in any order. Repeats are allowed.
        Work beyond a microsecond or two must be added to `message.work`."""
        raise NotImplementedError

    def explainer(self, message: Envelope) -> Explainer:
        raise NotImplementedError
