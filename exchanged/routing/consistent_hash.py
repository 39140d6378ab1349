"""The x-consistent-hash type: weighted rendezvous hashing.

Users partition their messages by this choice, so it must be the same in every release.
"""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import islice, repeat
from math import log

from xxhash import xxh64_intdigest

from exchanged.errors import Reason, Refused, quote
from exchanged.routing.destinations import Destination, Matches
from exchanged.routing.router import Arguments, Binding, Envelope, Explainer, Miss, Router
from exchanged.routing.steps import Steps, slices
from exchanged.routing.values import canonical, canonical_cost, canonical_text, show

MAX_WEIGHT = 20
# A lot is made from the upper 52 bits of a hash.
_UNUSED_BITS = 12
# With more destinations of one weight than this, it pays to compare their hashes first.
_FEW = 6


class ConsistentHashRouter(Router):
    """Each destination draws a lot from the hashed value and its own name, and the best lot wins.

    No lot depends on another destination, so adding or removing one moves only its own keys.
    """

    arguments = ("hash-header",)

    def __init__(self, arguments: Arguments) -> None:
        header = arguments.get("hash-header")
        self._header = None if header is None else header.string_value
        # The oldest binding to a destination gives its weight. The later ones wait, in order.
        self._oldest: dict[Destination, Binding] = {}
        self._later: dict[Destination, OrderedDict[Binding, None]] = {}
        self._seeds_by_weight: dict[int, dict[Destination, int]] = {}

    def check(self, binding: Binding) -> None:
        _weight(binding)

    def add(self, binding: Binding) -> None:
        if binding.destination in self._oldest:
            self._later.setdefault(binding.destination, OrderedDict())[binding] = None
        else:
            self._enter(binding)

    def remove(self, binding: Binding) -> None:
        destination = binding.destination
        later = self._later.get(destination)
        if later and binding in later:
            del later[binding]
        else:
            weight = _weight(binding)
            del self._oldest[destination], self._seeds_by_weight[weight][destination]
            if not self._seeds_by_weight[weight]:
                del self._seeds_by_weight[weight]
            if later:
                self._enter(later.popitem(last=False)[0])
        if later is not None and not later:
            del self._later[destination]

    def match(self, message: Envelope) -> Matches:
        pick = self._pick(message)
        return (pick,) if pick else ()

    def explainer(self, message: Envelope) -> Explainer:
        if not (pick := self._pick(message)):
            return _HashExplainer(None, [])
        if self._header is None:
            hashed = f"the routing key {quote(message.routing_key)}"
        elif (value := message.header(self._header)) is None:
            hashed = f"nothing, as the message has no header {quote(self._header)}"
        else:
            hashed = f"the header {quote(self._header)}, which is {show(value)}"
        binding = self._oldest[pick]
        total = sum(weight * len(seeds) for weight, seeds in self._seeds_by_weight.items())
        note = (
            f"it hashed {hashed}, and picked {pick}, whose weight is {_weight(binding)} of {total}"
        )
        return _HashExplainer(binding, [note])

    def _enter(self, binding: Binding) -> None:
        destination = binding.destination
        self._oldest[destination] = binding
        seed = xxh64_intdigest(f"{destination.kind}:{destination.name}".encode())
        self._seeds_by_weight.setdefault(_weight(binding), {})[destination] = seed

    def _pick(self, message: Envelope) -> Destination | None:
        if self._header is None:
            hashed = canonical_text(message.routing_key)
        else:
            value = message.header(self._header)
            hashed = b"" if value is None else canonical(value)
        message.work += canonical_cost(hashed) + 2 * len(self._seeds_by_weight)
        message.work += len(self._oldest) * (1000 + len(hashed)) // 10_000
        # 52 bits and a half make a float that lies strictly between 0 and 1.
        lots = [
            (log(((xxh64_intdigest(hashed, seed) >> _UNUSED_BITS) + 0.5) / 2**52) / weight, each)
            for weight, seeds in self._seeds_by_weight.items()
            for each, seed in (seeds if len(seeds) <= _FEW else _best(hashed, seeds)).items()
        ]
        return max(lots)[1] if lots else None


def _best(hashed: bytes, seeds: dict[Destination, int]) -> dict[Destination, int]:
    """Narrows down destinations of one weight. Among them the highest hash draws the best lot, and
    that can be found without a line of Python for each. A tie returns them all."""
    hashes = list(map(xxh64_intdigest, repeat(hashed), seeds.values()))
    index = hashes.index(max(hashes))
    if hashes.pop(index) >> _UNUSED_BITS == max(hashes) >> _UNUSED_BITS:
        return seeds
    winner = next(islice(seeds, index, None))
    return {winner: seeds[winner]}


class _HashExplainer(Explainer):
    def __init__(self, picked: Binding | None, notes: list[str]) -> None:
        self._picked = picked
        self.notes = notes

    def matches(self, binding: Binding) -> bool:
        return binding == self._picked

    def misses(self, bindings: Sequence[Binding], most: int) -> Steps[list[Miss]]:
        found: list[Miss] = []
        for some in slices(bindings):
            if not self._picked or len(found) == most:
                break
            pick = self._picked.destination
            others = (each for each in some if each.destination != pick)
            why = f"the hash picked {pick}"
            found += [Miss(each, why) for each in islice(others, most - len(found))]
            yield len(some) // 8
        return found


def _weight(binding: Binding) -> int:
    key = binding.key
    if not (key.isascii() and key.isdigit() and int(key) > 0):
        raise Refused(
            Reason.INVALID_BINDING,
            f"the binding key {quote(key)} is no weight: exchange {quote(binding.source)} is a "
            f"consistent hash, so use a whole number from 1 to {MAX_WEIGHT}",
        )
    return min(int(key), MAX_WEIGHT)
