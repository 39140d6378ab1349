"""The headers type: the bindings' attributes in a trie."""

from collections.abc import Iterator, Sequence
from heapq import nsmallest
from operator import itemgetter
from typing import NamedTuple

from exchanged.errors import Reason, Refused, quote
from exchanged.routing.destinations import Destinations, DestinationSet, Matches, added, removed
from exchanged.routing.router import (
    Arguments,
    Binding,
    Destination,
    Envelope,
    Explainer,
    Miss,
    Router,
)
from exchanged.routing.steps import Steps, map_in_steps, slices
from exchanged.routing.values import (
    canonical,
    canonical_cost,
    canonical_fields,
    canonical_text,
    show,
)

_MODES = {"all": True, "any": False, "all-with-x": True, "any-with-x": False}
_NEEDS_ALL = {canonical_text(mode): needs_all for mode, needs_all in _MODES.items()}
_EMPTY = (b"", canonical_text(""))
_FAULTS_SHOWN = 3
# If the bindings name more headers than this, it is quicker to go through the message's headers.
_FEW_NAMES = 8

# An attribute is a header's name, this byte, and the header's canonical value. With no value, it
# stands for any value. No UTF-8 text contains the byte.
_SEPARATOR = b"\xff"


class _Rule(NamedTuple):
    needs_all: bool
    # In the order of their names.
    attributes: list[bytes]

    def paths(self) -> list[list[bytes]]:
        """The binding matches a message that has every attribute of one of these lists."""
        return [self.attributes] if self.needs_all else [[each] for each in self.attributes]


class _Node:
    __slots__ = ("children", "destinations")

    def __init__(self) -> None:
        # A leaf has no dictionary, to save memory.
        self.children: dict[bytes, _Node] | None = None
        # Of the bindings whose path ends here.
        self.destinations: Destinations = ()

    def child(self, attribute: bytes) -> "_Node":
        """Creates the child if it is missing."""
        if self.children is None:
            self.children = {}
        return self.children.get(attribute) or self.children.setdefault(attribute, _Node())


class HeadersRouter(Router):
    """A binding matches if the message has all of its attributes, or one with x-match=any.

    A binding that needs all its attributes is one path in the trie. A binding that needs any is a
    path of one step for each attribute. Matching follows only the attributes that the message has,
    so it never looks at the bindings for other values.
    """

    def __init__(self, arguments: Arguments) -> None:
        self._root = _Node()
        # How many bindings name each header.
        self._names: dict[str, int] = {}

    def check(self, binding: Binding) -> None:
        mode = binding.arguments.get("x-match")
        if mode is not None and mode.string_value not in _MODES:
            raise Refused(
                Reason.INVALID_BINDING,
                f"x-match of a binding from exchange {quote(binding.source)} is {show(mode)}; "
                f"use one of {', '.join(_MODES)}",
            )

    def add(self, binding: Binding) -> None:
        rule = _rule(binding)
        for name in map(_name, rule.attributes):
            self._names[name] = self._names.get(name, 0) + 1
        for path in rule.paths():
            node = self._root
            for attribute in path:
                node = node.child(attribute)
            node.destinations = added(node.destinations, binding.destination)

    def remove(self, binding: Binding) -> None:
        rule = _rule(binding)
        for name in map(_name, rule.attributes):
            self._names[name] -= 1
            if not self._names[name]:
                del self._names[name]
        for path in rule.paths():
            nodes = [self._root]
            for attribute in path:
                nodes.append(nodes[-1].child(attribute))
            node = nodes.pop()
            node.destinations = removed(node.destinations, binding.destination)
            while nodes and not (node.destinations or node.children):
                node = nodes.pop()
                if node.children:
                    del node.children[path[len(nodes)]]

    def match(self, message: Envelope) -> Matches:
        offered = self._offered(message)
        found: list[Destination | DestinationSet] = []
        nodes = [self._root]
        probes = 0
        for node in nodes:
            found += node.destinations
            if children := node.children:
                fewer = children if len(children) < len(offered) else offered
                probes += len(fewer)
                for attribute in fewer:
                    if attribute in children and attribute in offered:
                        nodes.append(children[attribute])
        message.work += len(nodes) + probes // 16
        return found

    def explainer(self, message: Envelope) -> Explainer:
        return _HeadersExplainer(message, self._offered(message))

    def _offered(self, message: Envelope) -> set[bytes]:
        """The attributes that the message has, for the headers that some binding names."""
        offered: set[bytes] = set()
        if not self._names:
            return offered
        headers, names = message.headers, self._names
        for name in names if len(names) <= _FEW_NAMES else filter(names.__contains__, headers):
            if (value := headers.get(name)) is not None:
                start, text = name.encode() + _SEPARATOR, canonical(value)
                offered.add(start)
                offered.add(start + text)
                message.work += 2 + canonical_cost(text)
        return offered


class _HeadersExplainer(Explainer):
    def __init__(self, message: Envelope, offered: set[bytes]) -> None:
        self._message = message
        self._offered = offered

    def cost(self, binding: Binding) -> int:
        return 2 + len(binding.canonical_arguments) // 12

    def matches(self, binding: Binding) -> bool:
        needs_all, attributes = _rule(binding)
        if needs_all:
            return self._offered.issuperset(attributes)
        return not self._offered.isdisjoint(attributes)

    def misses(self, bindings: Sequence[Binding], most: int) -> Steps[list[Miss]]:
        best: list[tuple[tuple[int, int, int], Binding]] = []
        for some in slices(bindings):
            distances = yield from map_in_steps(self._distance, some, self.cost)
            best = nsmallest(most, [*best, *zip(distances, some, strict=True)], itemgetter(0))
        return (yield from map_in_steps(self._miss, [each for _, each in best], self.cost))

    def _distance(self, binding: Binding) -> tuple[int, int, int]:
        """The number of headers to change comes first. Then a binding with more attributes that
        match is nearer, and then a wrong value is nearer than a missing header."""
        needs_all, attributes = _rule(binding)
        lacking = [each for each in attributes if each not in self._offered]
        named = sum([each[: each.index(_SEPARATOR) + 1] in self._offered for each in lacking])
        return len(lacking) if needs_all else 1, len(lacking) - len(attributes), -named

    def _miss(self, binding: Binding) -> Miss:
        needs_all, attributes = _rule(binding)
        if not attributes:
            return Miss(binding, "with x-match any and no attributes, it matches nothing")
        names = [_name(each) for each in attributes if each not in self._offered]
        faults = list(self._faults(binding.arguments, names[:_FAULTS_SHOWN]))
        if len(names) > _FAULTS_SHOWN:
            faults.append(f"and {len(names) - _FAULTS_SHOWN} more")
        start = "" if needs_all else "it needs any one attribute, but "
        return Miss(binding, start + "; ".join(faults))

    def _faults(self, wanted: Arguments, names: list[str]) -> Iterator[str]:
        for name in names:
            if (value := self._message.header(name)) is None:
                yield f"the header {quote(name)} is missing"
            else:
                yield f"the header {quote(name)} is {show(value)}, not {show(wanted[name])}"


def _rule(binding: Binding) -> _Rule:
    """The binding has been checked."""
    needs_all, attributes = True, []
    for name, value in canonical_fields(binding.canonical_arguments):
        if name == b"x-match":
            needs_all = _NEEDS_ALL[value]
        else:
            attributes.append(name + _SEPARATOR + (b"" if value in _EMPTY else value))
    return _Rule(needs_all, attributes)


def _name(attribute: bytes) -> str:
    return attribute[: attribute.index(_SEPARATOR)].decode()
