"""The fanout type."""

from exchanged.routing.destinations import Destinations, Matches, added, removed
from exchanged.routing.router import Arguments, Binding, Envelope, Explainer, Router


class FanoutRouter(Router):
    """Every binding matches."""

    def __init__(self, arguments: Arguments) -> None:
        self._destinations: Destinations = ()

    def add(self, binding: Binding) -> None:
        self._destinations = added(self._destinations, binding.destination)

    def remove(self, binding: Binding) -> None:
        self._destinations = removed(self._destinations, binding.destination)

    def match(self, message: Envelope) -> Matches:
        return self._destinations

    def explainer(self, message: Envelope) -> Explainer:
        return _FanoutExplainer()


class _FanoutExplainer(Explainer):
    def matches(self, binding: Binding) -> bool:
        return True
