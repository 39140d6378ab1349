"""What `explain` returns: the route that a message would take."""

from dataclasses import dataclass
from datetime import timedelta

from exchanged.client._times import read_duration
from exchanged.client._topology import Binding, read_binding
from exchanged.v1 import topology_pb2 as pb


@dataclass(frozen=True, kw_only=True)
class NearMiss:
    binding: Binding
    why: str


@dataclass(frozen=True, kw_only=True)
class RouteStep:
    """A visit to an exchange.

    `via` is "published", "binding", "alternate", "last-resort" or "due". `matched` has the first
    hundred of `matched_count` bindings. There are `misses` only if the message reaches nothing.
    """

    exchange: str
    type: str
    via: str
    from_exchange: str | None
    held: bool
    matched: list[Binding]
    matched_count: int
    misses: list[NearMiss]
    notes: list[str]


@dataclass(frozen=True, kw_only=True)
class Route:
    """A message's route. It would arrive in `queues`, at once or after `delay`."""

    queues: list[str]
    delay: timedelta | None
    steps: list[RouteStep]


def read_route(route: pb.ExplainRouteResponse) -> Route:
    return Route(
        queues=list(route.queues),
        delay=read_duration(route.delay) if route.HasField("delay") else None,
        steps=[_read_step(step) for step in route.steps],
    )


def _read_step(step: pb.RouteStep) -> RouteStep:
    return RouteStep(
        exchange=step.exchange,
        type=step.type,
        via=step.via,
        from_exchange=step.from_exchange if step.HasField("from_exchange") else None,
        held=step.held,
        matched=[read_binding(binding) for binding in step.matched],
        matched_count=step.matched_count,
        misses=[NearMiss(binding=read_binding(miss.binding), why=miss.why) for miss in step.misses],
        notes=list(step.notes),
    )
