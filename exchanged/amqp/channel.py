"""One channel number: its opening and closing, and which method goes where."""

from collections.abc import Callable
from functools import partial

from exchanged.amqp import frames, methods
from exchanged.amqp.consuming import Consuming
from exchanged.amqp.deliveries import Deliveries
from exchanged.amqp.faults import Code, Fault
from exchanged.amqp.flow import REPLY_TO, SETTLEMENTS, Flow, Gatherer
from exchanged.amqp.line import ITEM_WEIGHT, Line, Step
from exchanged.amqp.methods import Method
from exchanged.amqp.publishing import Publishing
from exchanged.amqp.topology import Topology
from exchanged.amqp.visit import Visit
from exchanged.engine.sessions import new_name


class _Open:
    """A channel from its opening to its closing. A method is served by the part that has a
    function of its name."""

    def __init__(self, line: Line, reply_queue: str) -> None:
        self._line = line
        deliveries, self.topology = Deliveries(line), Topology(line)
        self.publishing = Publishing(line, deliveries)
        self.consuming = Consuming(line, self.topology, deliveries, reply_queue)

    def handler(self, method: Method) -> Callable[..., None]:
        for part in (self.topology, self.consuming, self.publishing, self):
            if hasattr(part, name := method.name.lower()):
                return getattr(part, name)  # type: ignore[no-any-return]
        raise Fault(Code.COMMAND_INVALID, f"a client cannot send {method.title} on a channel")

    def channel_flow(self, active: bool) -> None:
        if not active:
            raise Fault(Code.NOT_IMPLEMENTED, "flow cannot be stopped; cancel the consumers")
        self._line.send(Method.CHANNEL_FLOW_OK, True)

    def access_request(self, *_: object) -> None:
        self._line.send(Method.ACCESS_REQUEST_OK, 1)


class Channel:
    def __init__(self, number: int, visit: Visit) -> None:
        self.line = Line(number, visit, self._fail)
        self.gatherer = Gatherer(self.line, self._take)
        self._visit = visit
        self._open: _Open | None = None
        # The daemon has closed it, and the client is yet to agree.
        self._has_failed = False

    def method(self, payload: bytes) -> None:
        method = methods.method_of(payload)
        if self.gatherer.is_within_message:
            raise self.gatherer.out_of_place(frames.METHOD)
        if method is Method.BASIC_PUBLISH:
            self.gatherer.publish(payload)
        elif method in SETTLEMENTS:
            self.gatherer.settle(method, payload)
        else:
            if method is Method.CHANNEL_OPEN:
                self.gatherer.reply_queue = new_name(REPLY_TO + ".")
            run = partial(self._run, method, payload, self.gatherer.reply_queue)
            self.line.add(Step(method, run, len(payload) + ITEM_WEIGHT))

    def abandon(self) -> None:
        """The connection is over."""
        self.gatherer.abandon()
        self.line.abandon(Step(Method.CHANNEL_CLOSE, partial(self._close, lambda _: None)))

    def _take(self, flow: Flow) -> None:
        first = flow.settlements[0] if flow.settlements else None
        method = first.method if first and not first.place else Method.BASIC_PUBLISH
        if opened := self._opened(method):
            if flow.wants_reply and not opened.consuming.takes_replies:
                detail = f"consume from {REPLY_TO} before you ask for a reply there"
                raise Fault(Code.PRECONDITION_FAILED, detail)
            opened.publishing.take(flow)

    def _run(self, method: Method, payload: bytes, reply_queue: str) -> None:
        line = self.line
        if method is Method.CHANNEL_OPEN:
            methods.decode(method, payload)
            if self._open or self._has_failed:
                raise Fault(Code.CHANNEL_ERROR, f"channel {line.number} is open already")
            self._open = _Open(line, reply_queue)
            line.send(Method.CHANNEL_OPEN_OK, b"")
        elif method is Method.CHANNEL_CLOSE_OK and self._has_failed:
            self._has_failed = False
        elif method is Method.CHANNEL_CLOSE:
            self._opened(method)
            methods.decode(method, payload)
            self._close(line.answer(Method.CHANNEL_CLOSE_OK, False))
        elif opened := self._opened(method):
            opened.handler(method)(*methods.decode(method, payload))

    def _opened(self, method: Method) -> _Open | None:
        """None while all that the client has sent is to be passed over."""
        if not self._open and not self._has_failed:
            raise self._not_open(method)
        return None if self._visit.ended.is_set() else self._open

    def _not_open(self, method: int) -> Fault:
        return Fault(Code.CHANNEL_ERROR, f"channel {self.line.number} is not open", method)

    def _fail(self, fault: Fault) -> None:
        if fault.ends_connection:
            self._visit.end(fault)
        elif self._open:
            self._has_failed = True
            self._close(self.line.answer(Method.CHANNEL_CLOSE, False, *fault.arguments))
        elif not self._has_failed:
            self._visit.end(self._not_open(fault.method))

    def _close(self, then: Callable[[object], None]) -> None:
        opened, self._open = self._open, None
        if opened:
            opened.publishing.close()
            self.line.ask(opened.consuming.close(), then)
        else:
            then(None)

    @property
    def is_in_use(self) -> bool:
        busy = not self.line.is_idle or self.gatherer.is_within_message
        return busy or self._has_failed or self._open is not None
