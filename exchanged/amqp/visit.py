"""What the channels of one connection share: who is there, the way out, and the load they make."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from exchanged import limits
from exchanged.access.gate import Caller
from exchanged.amqp.faults import Code, Fault
from exchanged.amqp.handshake import Hello
from exchanged.amqp.link import Link
from exchanged.amqp.methods import Method
from exchanged.amqp.sharing import Stint
from exchanged.engine.driver import Driver
from exchanged.engine.sessions import Session

logger = logging.getLogger(__name__)

# What has been read and waits for the disk, of one connection and of all together.
_CONNECTION_WEIGHT = 2 * limits.MIB
_DOOR_WEIGHT = 32 * limits.MIB
# What waits for a low disk to have room again. Reading goes on meanwhile, so that other channels
# can consume, which is what makes room.
_CONNECTION_BLOCKED = 64 * limits.MIB
_DOOR_BLOCKED = 512 * limits.MIB
# Of the unfinished messages and transactions of all connections.
_DOOR_KEPT = 512 * limits.MIB


@dataclass
class Door:
    """What all connections share."""

    body_limit: int
    weight: int = 0
    blocked: int = 0
    kept: int = 0
    # An ordered set of those who have a part in that, from the one who began first.
    keepers: dict["Visit", None] = field(default_factory=dict)


class Visit:
    def __init__(
        self, door: Door, link: Link, hello: Hello, caller: Caller, driver: Driver
    ) -> None:
        self.door = door
        self.link = link
        self.hello = hello
        self.caller = caller
        self.driver = driver
        self.vhost = driver.name
        self.session = Session(lambda why: self.end(Fault.of(why)))
        self.consumers = 0
        # Set when a step is done, or the peer has read something.
        self.progress = asyncio.Event()
        # Set with `fault`, or without one if the peer has left.
        self.ended = asyncio.Event()
        self.fault: Fault | None = None
        self._weight = self._blocked_weight = 0
        self.header_warnings = 0
        self._kept = 0
        self._blocked: set[object] = set()
        # An ordered set. Each sends up to a frame's worth of deliveries.
        self._senders: dict[Callable[[], object], None] = {}
        self._news = asyncio.Event()

    def end(self, fault: Fault | None) -> None:
        if not self.ended.is_set():
            self.keep(-self._kept)
            self.fault = fault
            self.ended.set()

    def crash(self) -> None:
        """For an exception that nothing expects. It must cost only this connection."""
        logger.exception("an AMQP connection failed")
        self.end(Fault(Code.INTERNAL_ERROR, "a fault in exchanged; the daemon's log has more"))

    @property
    def has_room(self) -> bool:
        """One with nothing waiting is always read, so that its acknowledgements get through."""
        if self.link.is_ignored:
            return False
        if self._blocked_weight and (
            self._blocked_weight >= _CONNECTION_BLOCKED or self.door.blocked >= _DOOR_BLOCKED
        ):
            return False
        below = self._weight < _CONNECTION_WEIGHT and self.door.weight < _DOOR_WEIGHT
        return below or not self._weight

    def weigh(self, change: int, blocked: bool) -> None:
        if blocked:
            self._blocked_weight += change
            self.door.blocked += change
        else:
            self._weight += change
            self.door.weight += change

    def keep(self, change: int) -> None:
        """Counts what only more reading can finish: messages in part, and open transactions."""
        door = self.door
        if self.ended.is_set():
            return
        self._kept += change
        door.kept += change
        if self._kept:
            door.keepers[self] = None
        else:
            door.keepers.pop(self, None)
        while change > 0 and door.kept > _DOOR_KEPT:
            detail = "all connections have 512 MiB unfinished, and this one has waited longest"
            next(iter(door.keepers)).end(Fault(Code.RESOURCE_ERROR, detail))
        if change > 0 and self._kept > limits.REQUEST_BYTES:
            raise Fault(
                Code.RESOURCE_ERROR,
                "the unfinished messages and transactions of this connection pass the limit of "
                "64 MiB; commit more often",
            )

    def set_blocked(self, who: object, blocked: bool) -> None:
        was_blocked = bool(self._blocked)
        (self._blocked.add if blocked else self._blocked.discard)(who)
        if bool(self._blocked) != was_blocked and self.hello.can("connection.blocked"):
            if blocked:
                self.link.send(0, Method.CONNECTION_BLOCKED, "low on disk")
            else:
                self.link.send(0, Method.CONNECTION_UNBLOCKED)

    def when_writable(self, send: Callable[[], object]) -> None:
        self._senders[send] = None
        self._news.set()

    async def send_deliveries(self) -> None:
        """In turns, and no faster than the peer reads."""
        while True:
            await self._news.wait()
            await self.link.drained()
            self._news.clear()
            stint = Stint()
            for send in list(self._senders):
                if self.link.is_congested or stint.is_over:
                    break
                del self._senders[send]
                send()
            if self._senders:
                self._news.set()
            self.progress.set()
            await stint.make_way()
