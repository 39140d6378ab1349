"""How long DelayService takes beside a backlog of delays. It uses that backlog up."""

import time
from collections.abc import Awaitable
from typing import TypeVar

from exchanged.v1 import delay_pb2 as api
from ops.bench.scale.wire import DELAYS, Connection, expect

T = TypeVar("T")

_CALLS = 20


async def measure(daemon: Connection, pending: int) -> dict[str, list[float]]:
    seconds: dict[str, list[float]] = {}

    async def timed(name: str, call: Awaitable[T]) -> T:
        began = time.perf_counter()
        answer = await call
        seconds.setdefault(name, []).append(time.perf_counter() - began)
        return answer

    service = daemon.delays
    for _ in range(min(_CALLS, pending // 2)):
        listing = service.ListDelayed(api.ListDelayedRequest(exchange=DELAYS))
        page = await timed("list 100 delays", listing)
        expect("delays listed", page.total_size, pending)
        first, second, *_ = page.messages
        later = api.RescheduleDelayedRequest(exchange=DELAYS, sequence=first.sequence)
        later.delay.seconds = 100 * 3600
        moved = await timed("reschedule one", service.RescheduleDelayed(later))
        cancel = api.CancelDelayedRequest(exchange=DELAYS, sequence=second.sequence)
        if second.message.message_id:
            cancel.message_id = second.message.message_id
        cancelled = await timed("cancel one", service.CancelDelayed(cancel))
        expect("delays rescheduled and cancelled", moved.rescheduled + cancelled.cancelled, 2)
        pending -= 1
    everything = service.CancelDelayed(api.CancelDelayedRequest(exchange=DELAYS, all=True))
    expect("delays cancelled", (await timed("cancel all", everything)).cancelled, pending)
    return seconds
