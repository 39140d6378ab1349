"""The direct and x-jms-queue types."""

from collections.abc import Sequence
from functools import partial

from exchanged.errors import quote
from exchanged.routing.destinations import Destinations, Matches, added, removed
from exchanged.routing.nearness import nearest, unlikeness
from exchanged.routing.router import Arguments, Binding, Envelope, Miss, Router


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

    def matching(self, message: Envelope, bindings: Sequence[Binding]) -> Sequence[Binding]:
        return [binding for binding in bindings if binding.key == message.routing_key]

    def misses(self, message: Envelope, bindings: Sequence[Binding], most: int) -> list[Miss]:
        return nearest(message.routing_key, bindings, partial(_judge, message.routing_key), most)


def _judge(routing_key: str, key: str) -> tuple[float, str]:
    why = f"its key is {quote(key)}, not {quote(routing_key)}"
    if key.casefold() == routing_key.casefold():
        why += "; they differ only in case"
    elif key.split() == routing_key.split():
        why += "; they differ only in white space"
    elif not {"*", "#"}.isdisjoint(key.split(".")):
        why += "; * and # are wildcards only in a topic exchange"
    return unlikeness(key, routing_key), why
