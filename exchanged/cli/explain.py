"""The `explain` command."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Annotated

from exchanged.cli.exits import ExitCode, Failure
from exchanged.cli.messages import milliseconds
from exchanged.cli.options import (
    Headers,
    JsonObject,
    Server,
    Vhost,
    connect,
    duration_option,
    table,
    text_argument,
)
from exchanged.cli.output import say, to_json
from exchanged.cli.wording import destination, named, selector, span
from exchanged.client import Route, RouteStep

_VIA_PHRASES = {
    "binding": ', by a binding from "{}"',
    "alternate": ', as the alternate of "{}"',
    "last-resort": ', as the alternate of "{}", since nothing else took the message',
    "due": ", when due",
}


def explain(
    exchange: Annotated[str, text_argument("EXCHANGE", "The exchange to start from.")],
    routing_key: Annotated[str, text_argument("ROUTING_KEY", "The routing key.")],
    headers: Headers = None,
    delay: Annotated[
        timedelta | None, duration_option("--delay", "The delay that the message asks for.")
    ] = None,
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Show the route that a message would take, without publishing it.

    Exits with 4 if it would reach no queue.
    """
    values = table(headers, "--header")
    with connect(server, vhost) as client:
        route = client.explain(exchange, routing_key, headers=values, delay=delay)
    if json:
        fields = {"queues": route.queues, "delay_ms": milliseconds(route.delay)}
        say(to_json(fields | {"steps": route.steps}))
    else:
        for step in route.steps:
            for line in _lines(step, route):
                say(line)
        say(f"would reach {named('queue', route.queues) or 'no queue'}")
    if not route.queues:
        raise Failure(ExitCode.UNROUTED)


def _lines(step: RouteStep, route: Route) -> Iterator[str]:
    way = _VIA_PHRASES.get(step.via, "").format(step.from_exchange)
    yield f'exchange "{step.exchange}" ({step.type}){way}'
    if step.held and route.delay is not None:
        yield f"  held for {span(route.delay)}"
    elif not step.matched_count:
        yield "  no binding matches"
    for binding in step.matched:
        yield f"  match: {destination(binding)}{selector(binding)}"
    if more := step.matched_count - len(step.matched):
        yield f"  and {more} more"
    for miss in step.misses:
        yield f"  miss: {destination(miss.binding)}{selector(miss.binding)}: {miss.why}"
    for note in step.notes:
        yield f"  note: {note}"
