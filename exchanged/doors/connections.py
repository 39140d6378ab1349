"""The registry of connections, channels and consumers, whichever door they came through."""

from dataclasses import dataclass, field
from typing import Self

from exchanged import limits
from exchanged.access.gate import Caller, Gate
from exchanged.access.needs import Need
from exchanged.access.users import Right
from exchanged.doors.forwarding import Peers
from exchanged.engine.broker import Broker
from exchanged.engine.subscription import Subscription


@dataclass
class Doors:
    """Everything that a door needs of the daemon."""

    broker: Broker
    gate: Gate
    peers: Peers
    body_limit: int
    # An ordered set, oldest first.
    connections: dict["ClientConnection", None] = field(default_factory=dict)


@dataclass(eq=False)
class ClientConnection:
    """An AMQP connection, or a gRPC stream. It is registered for the length of a `with`."""

    doors: Doors
    protocol: str
    caller: Caller
    # None for a stream of publishes, each of which names its own.
    vhost: str | None = None
    # The consumers of each open channel, by their tags. A gRPC stream has one channel at most.
    channels: dict[int, dict[bytes, Subscription]] = field(default_factory=dict)
    # The right that each consumer rests on. Losing it closes the connection.
    _needs: dict[Subscription, Need | None] = field(default_factory=dict)

    def __enter__(self) -> Self:
        self.doors.connections[self] = None
        return self

    def __exit__(self, *_: object) -> None:
        del self.doors.connections[self]

    @property
    def has_all_its_consumers(self) -> bool:
        return len(self._needs) >= limits.CONSUMERS_PER_CONNECTION

    def add_consumer(
        self, channel: int, tag: bytes, subscription: Subscription, needs_right: bool = True
    ) -> None:
        if need := Need(Right.CONSUME, subscription.queue) if needs_right else None:
            self.caller.require_until_released(self.vhost or "", need)
        self._needs[subscription] = need
        self.channels.setdefault(channel, {})[tag] = subscription

    def remove_consumer(self, channel: int, tag: bytes) -> None:
        subscription = self.channels.get(channel, {}).pop(tag, None)
        if need := subscription and self._needs.pop(subscription):
            self.caller.release(self.vhost or "", need)

    def close_channel(self, channel: int) -> None:
        for tag in list(self.channels.get(channel, ())):
            self.remove_consumer(channel, tag)
        self.channels.pop(channel, None)
