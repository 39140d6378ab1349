"""The messages that stay in the daemon, and the account of where each must be found."""

import random
from collections import Counter, deque
from collections.abc import Callable, Iterator
from itertools import repeat
from uuid import uuid4

from ops.bench.scale.cases import BATCH, Sizes
from ops.bench.scale.wire import DELAYS, Connection, encode, expect, frames, together

_EXCHANGE = "backlog"
_PARKED = "parked"
_HOUR_MS = 3_600_000
_CALLS_AT_ONCE = 200


class Backlog:
    def __init__(self, sizes: Sizes) -> None:
        self._sizes = sizes
        self._queues = [f"backlog-{number}" for number in range(sizes.queues)]
        self._messages = [encode(f"{self._stem(n)}.made", _EXCHANGE) for n in range(sizes.bindings)]
        self._confirmed: Counter[int] = Counter()
        self._in_flight: deque[list[int]] = deque()

    def _stem(self, binding: int) -> str:
        kind, queue = divmod(binding, self._sizes.queues)
        return f"tenant{queue}.kind{kind}"

    def _marked(self, binding: int) -> bytes:
        ttl = {"seconds": random.randrange(6 * 3600, 30 * 3600)}
        return encode(
            f"{self._stem(binding)}.made", _EXCHANGE, ttl=ttl, idempotency_key=uuid4().hex
        )

    async def declare(self, daemon: Connection) -> None:
        queues, bindings = iter(self._queues), iter(range(self._sizes.bindings))

        async def declare_queues() -> None:
            for queue in queues:
                await daemon.declare_queue(queue)

        async def bind() -> None:
            for number in bindings:
                queue = self._queues[number % len(self._queues)]
                await daemon.bind(_EXCHANGE, queue, f"{self._stem(number)}.*")

        await daemon.declare_exchange(_EXCHANGE, "topic", {})
        await daemon.declare_queue(_PARKED, delayed=True)
        for work in (declare_queues, bind):
            await together(*(work() for _ in range(_CALLS_AT_ONCE)))

    async def queue(
        self, daemon: Connection, count: int, when_sent: Callable[[], None] = lambda: None
    ) -> None:
        """Each message takes a random binding. `when_sent` runs with the last frames in flight."""

        def requests() -> Iterator[bytes]:
            for start in range(0, count, BATCH):
                chosen = random.choices(range(len(self._messages)), k=min(BATCH, count - start))
                self._in_flight.append([number % len(self._queues) for number in chosen])
                message = self._marked if self._sizes.marked else self._messages.__getitem__
                yield b"".join(map(message, chosen))
            when_sent()

        await daemon.publish(
            requests(), on_confirm=lambda _: self._confirmed.update(self._in_flight.popleft())
        )

    async def delay(self, daemon: Connection) -> None:
        delays = random.sample(range(6 * _HOUR_MS, 30 * _HOUR_MS), self._sizes.delayed)
        ids = map(str, delays) if self._sizes.marked else repeat("")
        pairs = zip(delays, ids, strict=False)
        await daemon.publish(frames(encode(_PARKED, DELAYS, d, message_id=i) for d, i in pairs))

    async def check(self, daemon: Connection) -> tuple[int, int]:
        """Returns how many are queued and delayed. One in flight at a kill may be there or not."""
        depths = await daemon.depths()
        unsure = Counter(number for frame in self._in_flight for number in frame)
        self._in_flight.clear()
        for number, queue in enumerate(self._queues):
            least, depth = self._confirmed[number], depths.get(queue, -1)
            expect(f"messages in {queue}", depth, least, least + unsure[number])
            self._confirmed[number] = depth
        delayed = (await daemon.exchange(DELAYS)).delayed
        expect("pending delays", delayed, self._sizes.delayed)
        expect("bindings", (await daemon.exchange(_EXCHANGE)).bindings, self._sizes.bindings)
        return self._confirmed.total(), delayed
