"""The only consumer of a queue.

It subscribes as exclusive, because the daemon may not yet have noticed that its previous stream has
ended.
"""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass
from random import Random

import grpc

from exchanged.drill.cluster.calls import Calls
from exchanged.drill.cluster.streams import RETRY_SECONDS, answers
from exchanged.drill.ledger import Ledger
from exchanged.errors import Reason
from exchanged.v1.messaging_pb2 import ConsumeRequest, Delivery, Settle, Subscribe

_LONGEST_STREAM = 200
_ACKS_AT_ONCE = 10
_WRITE_ERRORS = grpc.aio.AioRpcError, asyncio.InvalidStateError


@dataclass
class Consumer:
    vhost: str
    queue: str
    calls: Calls
    ledger: Ledger
    random: Random

    async def run(self, hold_back: bool) -> None:
        """With `hold_back` some deliveries stay unacked, so an outage must cause redeliveries.

        Streams are short, because only a stream's end confirms that its acks are on disk.
        """
        while True:
            with self.calls.tolerating(Reason.EXCLUSIVE_CONSUMER):
                await self._take(self.random.randint(1, _LONGEST_STREAM), hold_back)
                continue
            await asyncio.sleep(RETRY_SECONDS)

    async def _take(self, limit: int, hold_back: bool) -> None:
        call = (await self.calls.pick_node(self.vhost, self.random)).Consume()
        self.ledger.subscribe(self.queue)
        subscribe = Subscribe(
            vhost=self.vhost, queue=self.queue, prefetch=limit, limit=limit, exclusive=True
        )
        received: list[Delivery] = []
        acked = 0
        try:
            with suppress(*_WRITE_ERRORS):
                await call.write(ConsumeRequest(subscribe=subscribe))
            async for response in answers(call, self.random):
                for delivery in response.deliveries:
                    self.ledger.deliver(self.queue, delivery, time.time_ns())
                received += response.deliveries
                due, last = received[acked:], len(received) >= limit
                if last or len(due) >= (_ACKS_AT_ONCE if hold_back else 1):
                    acked += len(due)
                    self.ledger.ack_sent(self.queue, due)
                    settle = Settle(ack=[delivery.sequence for delivery in due])
                    with suppress(*_WRITE_ERRORS):
                        await call.write(ConsumeRequest(settle=settle))
                        if last:
                            await call.done_writing()
        finally:
            call.cancel()
        self.ledger.ack_on_disk(self.queue, received[:acked])
