"""The fanout type."""

from collections.abc import Iterable, Sequence

from exchanged.routing.router import Arguments, Binding, Destination, Envelope, Router


class FanoutRouter(Router):
    """Every binding matches."""

    def __init__(self, arguments: Arguments) -> None:
        self._destinations: list[Destination] = []

    def add(self, binding: Binding) -> None:
        self._destinations.append(binding.destination)

    def remove(self, binding: Binding) -> None:
        self._destinations.remove(binding.destination)

    def match(self, message: Envelope) -> Iterable[Destination]:
        return self._destinations

    def matching(self, message: Envelope, bindings: Sequence[Binding]) -> Sequence[Binding]:
        return bindings
