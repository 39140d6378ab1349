"""The x-consistent-hash type: weighted rendezvous hashing.

Users partition by this choice, so it must stay the same in every release. Tests pin it.
"""

from collections.abc import Iterable, Sequence
from math import log

from xxhash import xxh64_intdigest

from exchanged.errors import Reason, Refused, quote
from exchanged.routing.router import Arguments, Binding, Destination, Envelope, Miss, Router
from exchanged.routing.values import canonical, canonical_text, show

MAX_WEIGHT = 20


class ConsistentHashRouter(Router):
    """Each destination draws a lot from the hashed value and its own name, and the best lot wins.

    No lot depends on another destination, so adding or removing one moves only its own keys.
    """

    arguments = ("hash-header",)

    def __init__(self, arguments: Arguments) -> None:
        header = arguments.get("hash-header")
        self._header = None if header is None else header.string_value
        # Oldest first.
        self._bindings: dict[Destination, list[Binding]] = {}
        self._seeds_and_weights: dict[Destination, tuple[int, int]] = {}

    def check(self, binding: Binding) -> None:
        _weight(binding)

    def add(self, binding: Binding) -> None:
        self._bindings.setdefault(binding.destination, []).append(binding)
        self._weigh(binding.destination)

    def remove(self, binding: Binding) -> None:
        self._bindings[binding.destination].remove(binding)
        self._weigh(binding.destination)

    def match(self, message: Envelope) -> Iterable[Destination]:
        if self._header is None:
            hashed = canonical_text(message.routing_key)
        else:
            value = message.header(self._header)
            hashed = b"" if value is None else canonical(value)
        message.work += len(self._seeds_and_weights) // 3
        # 52 bits and a half make a float that lies strictly between 0 and 1.
        lots = [
            (log(((xxh64_intdigest(hashed, seed) >> 12) + 0.5) / 2**52) / weight, destination)
            for destination, (seed, weight) in self._seeds_and_weights.items()
        ]
        return (max(lots)[1],) if lots else ()

    def matching(self, message: Envelope, bindings: Sequence[Binding]) -> Sequence[Binding]:
        return [self._bindings[destination][0] for destination in self.match(message)]

    def misses(self, message: Envelope, bindings: Sequence[Binding], most: int) -> list[Miss]:
        return [
            Miss(binding, f"the hash picked {pick}")
            for pick in self.match(message)
            for binding in bindings
            if binding.destination != pick
        ][:most]

    def notes(self, message: Envelope) -> list[str]:
        if self._header is None:
            hashed = f"the routing key {quote(message.routing_key)}"
        elif (value := message.header(self._header)) is None:
            hashed = f"nothing, as the message has no header {quote(self._header)}"
        else:
            hashed = f"the header {quote(self._header)}, which is {show(value)}"
        total = sum(weight for _, weight in self._seeds_and_weights.values())
        return [
            f"it hashed {hashed}, and picked {pick}, whose weight is "
            f"{self._seeds_and_weights[pick][1]} of {total}"
            for pick in self.match(message)
        ]

    def _weigh(self, destination: Destination) -> None:
        if bindings := self._bindings[destination]:
            seed = xxh64_intdigest(f"{destination.kind}:{destination.name}".encode())
            self._seeds_and_weights[destination] = seed, _weight(bindings[0])
        else:
            del self._bindings[destination], self._seeds_and_weights[destination]


def _weight(binding: Binding) -> int:
    key = binding.key
    if not (key.isascii() and key.isdigit() and int(key) > 0):
        raise Refused(
            Reason.INVALID_BINDING,
            f"the binding key {quote(key)} is no weight: exchange {quote(binding.source)} is a "
            f"consistent hash, so use a whole number from 1 to {MAX_WEIGHT}",
        )
    return min(int(key), MAX_WEIGHT)
