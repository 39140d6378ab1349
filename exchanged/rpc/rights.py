"""The rights that each call requires. A call must be in this table to be offered at all."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from exchanged.access import needs
from exchanged.access.gate import Caller
from exchanged.access.needs import Need
from exchanged.access.users import Right
from exchanged.v1.history_pb2 import ReadLogRequest, ReplayRequest
from exchanged.v1.topology_pb2 import ListBindingsRequest

Check = Callable[[Caller, Any], None]


def _admin(caller: Caller, request: object) -> None:
    caller.require_admin()


def _all_of(needed: Callable[[Any], Iterable[Need]]) -> Check:
    return lambda caller, request: caller.require(request.vhost, needed(request))


def _for(right: Right, field: str) -> Check:
    return _all_of(lambda request: [Need(right, getattr(request, field))])


def _in_the_handler(caller: Caller, request: object) -> None:
    """The handler filters the response, checks each message, or must first choose the name."""
    if caller.revocation:
        raise caller.revocation.fresh()


def _to_list_bindings(request: ListBindingsRequest) -> Iterator[Need]:
    if request.HasField("source"):
        yield Need(Right.INSPECT, request.source)
    if request.HasField("destination"):
        yield Need(Right.INSPECT, request.queue or request.exchange)


def _to_read_log(request: ReadLogRequest) -> Iterator[Need]:
    yield Need(Right.INSPECT, None)
    if request.bodies:
        yield Need(Right.CONSUME, None)


def _to_replay(request: ReplayRequest) -> Iterator[Need]:
    yield Need(Right.CONSUME, request.reached_queue or None)
    yield Need(Right.PUBLISH, request.to_queue or None)


# For calls whose responses may name any exchange or queue.
_INSPECT_ALL = _all_of(lambda _: [Need(Right.INSPECT, None)])

CHECKS: dict[str, Check] = {
    "DeclareVhost": _admin,
    "ListVhosts": _in_the_handler,
    "DeleteVhost": _admin,
    "Backup": _admin,
    "Locate": _in_the_handler,
    "GetCluster": _in_the_handler,
    "Drain": _admin,
    "DeclareExchange": _all_of(lambda request: needs.to_declare_exchange(request.exchange)),
    "GetExchange": _for(Right.INSPECT, "name"),
    "ListExchanges": _in_the_handler,
    "DeleteExchange": _for(Right.CONFIGURE, "name"),
    "DeclareQueue": _in_the_handler,
    "GetQueue": _for(Right.INSPECT, "name"),
    "ListQueues": _in_the_handler,
    "PurgeQueue": _for(Right.CONFIGURE, "name"),
    "DeleteQueue": _for(Right.CONFIGURE, "name"),
    "Bind": _all_of(lambda request: needs.to_bind(request.binding)),
    "Unbind": _all_of(lambda request: needs.to_bind(request.binding)),
    "ListBindings": _all_of(_to_list_bindings),
    "ExplainRoute": _INSPECT_ALL,
    # This applies to PublishStream too.
    "Publish": _in_the_handler,
    # Checked on Subscribe. Its `own_queue` also needs the rights to declare and bind that queue.
    "Consume": _for(Right.CONSUME, "queue"),
    "Pull": _for(Right.CONSUME, "queue"),
    "SettlePulled": _for(Right.CONSUME, "queue"),
    "Peek": _for(Right.CONSUME, "queue"),
    "ListDelayed": _for(Right.CONSUME, "exchange"),
    "CancelDelayed": _all_of(
        lambda request: [Need(Right.CONFIGURE if request.all else Right.PUBLISH, request.exchange)]
    ),
    "RescheduleDelayed": _for(Right.PUBLISH, "exchange"),
    "GetHistory": _INSPECT_ALL,
    "ReadLog": _all_of(_to_read_log),
    "Trace": _INSPECT_ALL,
    "Replay": _all_of(_to_replay),
    # The handler also requires `publish` on each queue that a message goes back to.
    "Redrive": _for(Right.CONSUME, "queue"),
}
