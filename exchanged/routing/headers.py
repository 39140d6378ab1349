"""The headers type."""

from collections.abc import Iterable
from typing import NamedTuple

from exchanged.errors import Reason, Refused, quote
from exchanged.routing.router import Arguments, Binding, Destination, Envelope, Router
from exchanged.routing.values import canonical, canonical_text, show

_NEEDS_ALL = {"all": True, "any": False, "all-with-x": True, "any-with-x": False}
_EMPTY = (b"", canonical_text(""))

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
        if self._names is None:
            self._names = {name for rule in self._rules.values() for name, _ in rule.attributes}
        offered: set[_Attribute] = set()
        for name in self._names:
            value = message.header(name)
            if value is not None:
                offered.update(((name, None), (name, canonical(value))))
        return [
            binding.destination
            for binding, (needs_all, attributes) in self._rules.items()
            if (attributes <= offered if needs_all else not attributes.isdisjoint(offered))
        ]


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
