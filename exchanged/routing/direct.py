"""The direct and x-jms-queue types."""

from collections.abc import Sequence
from functools import partial

from exchanged.errors import quote
from exchanged.routing.destinations import Destinations, Matches, added, removed
from exchanged.routing.nearness import nearest, unlikeness
from exchanged.routing.router import Arguments, Binding, Envelope, Explainer, Miss, Router
from exchanged.routing.steps import Steps


class DirectRouter(Router):
    """A binding matches if its key is the routing key."""

    def __init__(self, arguments: Arguments) -> None:
        self._by_key: dict[str, Destinations] = {}

    def add(self, binding: Binding) -> None:
        self._by_key[binding.key] = added(self._by_key.get(binding.key, ()), binding.destination)

    def remove(self, binding: Binding) -> None:
        if left := removed(self._by_key[binding.key], binding.destination):
            self._by_key[binding.key] = left
        else:
            del self._by_key[binding.key]

    def match(self, message: Envelope) -> Matches:
        return self._by_key.get(message.routing_key, ())

    def explainer(self, message: Envelope) -> Explainer:
        return _DirectExplainer(message.routing_key)


class _DirectExplainer(Explainer):
    def __init__(self, routing_key: str) -> None:
        self._key = routing_key

    def matches(self, binding: Binding) -> bool:
        return binding.key == self._key

    def misses(self, bindings: Sequence[Binding], most: int) -> Steps[list[Miss]]:
        return nearest(self._key, bindings, partial(_judge, self._key), lambda key: 30, most)


def _judge(routing_key: str, key: str) -> tuple[float, str]:
    why = f"its key is {quote(key)}, not {quote(routing_key)}"
    if key.casefold() == routing_key.casefold():
        why += "; they differ only in case"
    elif key.split() == routing_key.split():
        why += "; they differ only in white space"
    elif not {"*", "#"}.isdisjoint(key.split(".")):
        why += "; * and # are wildcards only in a topic exchange"
    return unlikeness(key, routing_key), why
