"""The headers type."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from exchanged.errors import Reason, Refused, quote
from exchanged.routing.router import Arguments, Binding, Destination, Envelope, Miss, Router
from exchanged.routing.values import canonical, canonical_text, show

_NEEDS_ALL = {"all": True, "any": False, "all-with-x": True, "any-with-x": False}
_EMPTY = (b"", canonical_text(""))
_FAULTS_SHOWN = 3

# A header's name with its canonical value, or with None for "any value".
_Attribute = tuple[str, bytes | None]


class _Rule(NamedTuple):
    needs_all: bool
    attributes: frozenset[_Attribute]


class HeadersRouter(Router):
    """A binding matches if the message has all of its attributes, or with x-match=any, one."""

    def __init__(self, arguments: Arguments) -> None:
        self._rules: dict[Binding, _Rule] = {}
        self._names: set[str] | None = None

    def check(self, binding: Binding) -> None:
        _rule(binding)

    def add(self, binding: Binding) -> None:
        self._rules[binding] = _rule(binding)
        self._names = None

    def remove(self, binding: Binding) -> None:
        del self._rules[binding]
        self._names = None

    def match(self, message: Envelope) -> Iterable[Destination]:
        return [binding.destination for binding in self.matching(message, ())]

    def matching(self, message: Envelope, bindings: Sequence[Binding]) -> Sequence[Binding]:
        offered = self._offered(message)
        message.work += len(self._rules) // 8
        return [
            binding
            for binding, (needs_all, attributes) in self._rules.items()
            if (attributes <= offered if needs_all else not attributes.isdisjoint(offered))
        ]

    def misses(self, message: Envelope, bindings: Sequence[Binding], most: int) -> list[Miss]:
        offered = self._offered(message)

        def distance(binding: Binding) -> tuple[int, int, int]:
            """The headers to change; then, a wrong value is nearer than a missing header."""
            needs_all, attributes = self._rules[binding]
            lacking = attributes - offered
            named = sum([(name, None) in offered for name, _ in lacking])
            return len(lacking) if needs_all else 1, len(lacking) - len(attributes), -named

        return [
            Miss(binding, _why(binding, self._rules[binding], offered, message))
            for binding in sorted(bindings, key=distance)[:most]
        ]

    def _offered(self, message: Envelope) -> set[_Attribute]:
        if self._names is None:
            self._names = {name for rule in self._rules.values() for name, _ in rule.attributes}
        offered: set[_Attribute] = set()
        for name in self._names:
            value = message.header(name)
            if value is not None:
                offered.update(((name, None), (name, canonical(value))))
        return offered


def _why(binding: Binding, rule: _Rule, offered: set[_Attribute], message: Envelope) -> str:
    if not rule.attributes:
        return "with x-match any and no attributes, it matches nothing"
    names = sorted(name for name, _ in rule.attributes - offered)
    faults = [
        f"the header {quote(name)} is missing"
        if (value := message.header(name)) is None
        else f"the header {quote(name)} is {show(value)}, not {show(binding.arguments[name])}"
        for name in names[:_FAULTS_SHOWN]
    ]
    if len(names) > _FAULTS_SHOWN:
        faults.append(f"and {len(names) - _FAULTS_SHOWN} more")
    return ("" if rule.needs_all else "it needs any one attribute, but ") + "; ".join(faults)


def _rule(binding: Binding) -> _Rule:
    arguments = dict(binding.arguments)
    mode = arguments.pop("x-match", None)
    if mode is not None and mode.string_value not in _NEEDS_ALL:
        raise Refused(
            Reason.INVALID_BINDING,
            f"x-match of a binding from exchange {quote(binding.source)} is {show(mode)}; "
            f"use one of {', '.join(_NEEDS_ALL)}",
        )
    wanted = ((name, canonical(value)) for name, value in arguments.items())
    return _Rule(
        needs_all=mode is None or _NEEDS_ALL[mode.string_value],
        attributes=frozenset((name, None if value in _EMPTY else value) for name, value in wanted),
    )
