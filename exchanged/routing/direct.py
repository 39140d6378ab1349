"""The direct and x-jms-queue types."""

from collections.abc import Iterable

from exchanged.routing.router import Arguments, Binding, Destination, Envelope, Router


class DirectRouter(Router):
    """A binding matches if its key is the routing key."""

    def __init__(self, arguments: Arguments) -> None:
        self._by_key: dict[str, list[Destination]] = {}

    def add(self, binding: Binding) -> None:
        self._by_key.setdefault(binding.key, []).append(binding.destination)

    def remove(self, binding: Binding) -> None:
        self._by_key[binding.key].remove(binding.destination)
        if not self._by_key[binding.key]:
            del self._by_key[binding.key]

    def match(self, message: Envelope) -> Iterable[Destination]:
        return self._by_key.get(message.routing_key, ())
