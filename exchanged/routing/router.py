"""What every exchange type is given, and what it must do."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from sys import intern
from typing import ClassVar, Literal, NamedTuple, Self

from exchanged.errors import Reason, Refused, quote
from exchanged.routing.values import canonical_table
from exchanged.v1 import topology_pb2
from exchanged.v1.message_pb2 import Message, Value, ValueTable

Arguments = Mapping[str, Value]


class Destination(NamedTuple):
    kind: Literal["queue", "exchange"]
    name: str

    def __str__(self) -> str:
        return f"{self.kind} {quote(self.name)}"


@dataclass(frozen=True, slots=True, order=True)
class Binding:
    """A binding as a dictionary key. The protobuf message is unhashable, and ten times the size."""

    source: str
    destination: Destination
    key: str = ""
    canonical_arguments: bytes = b""
    encoded_arguments: bytes = field(default=b"", compare=False)

    @classmethod
    def from_proto(cls, binding: topology_pb2.Binding) -> Self:
        match binding.WhichOneof("destination"):
            case "queue":
                destination = Destination("queue", intern(binding.queue))
            case "exchange":
                destination = Destination("exchange", intern(binding.exchange))
            case _:
                raise Refused(
                    Reason.INVALID_BINDING,
                    "the binding has no destination; set its queue or its exchange",
                )
        if not binding.arguments:
            return cls(intern(binding.source), destination, binding.key)
        encoded = ValueTable(fields=binding.arguments).SerializeToString()
        canonical = canonical_table(binding.arguments)
        return cls(intern(binding.source), destination, binding.key, canonical, encoded)

    def to_proto(self) -> topology_pb2.Binding:
        binding = topology_pb2.Binding(source=self.source, key=self.key, arguments=self.arguments)
        setattr(binding, self.destination.kind, self.destination.name)
        return binding

    @property
    def arguments(self) -> Arguments:
        return ValueTable.FromString(self.encoded_arguments).fields


class Envelope:
    """A message as routing sees it. Its headers are decoded only if a router asks for them, and
    whether one did decides if the route holds for every message with this key."""

    __slots__ = ("_encoded", "_headers", "routing_key")

    def __init__(self, routing_key: str, encoded: bytes) -> None:
        self.routing_key = routing_key
        self._encoded = encoded
        self._headers: Mapping[str, Value] | None = None

    def header(self, name: str) -> Value | None:
        if self._headers is None:
            self._headers = Message.FromString(self._encoded).headers
        return self._headers.get(name)

    @property
    def headers_were_read(self) -> bool:
        return self._headers is not None


class Router:
    """The rule of one exchange type, over the bindings of one exchange."""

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

    def match(self, message: Envelope) -> Iterable[Destination]:
        """In any order; repeats do no harm."""
        raise NotImplementedError


class Destinations(dict[Destination, int]):
    """Destinations, each with the number of bindings that lead to it."""

    __slots__ = ()

    def add(self, destination: Destination) -> None:
        self[destination] = self.get(destination, 0) + 1

    def remove(self, destination: Destination) -> None:
        self[destination] -= 1
        if not self[destination]:
            del self[destination]
