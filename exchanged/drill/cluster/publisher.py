"""The only publisher of a virtual host. After a failure it resends keyed messages, in order."""

import asyncio
import time
from collections import deque
from contextlib import suppress
from random import Random
from typing import Any

import grpc

from exchanged.drill import traffic
from exchanged.drill.cluster.calls import Calls
from exchanged.drill.cluster.streams import RETRY_SECONDS, answers
from exchanged.drill.ledger import Ledger
from exchanged.drill.report import DrillError
from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2 import PublishStreamRequest, PublishStreamResponse

# These limit the load to about 150 messages a second.
_PAUSE = 0.1
_LARGEST_BATCH = 30
_UNCONFIRMED_BATCHES = 8
_LONGEST_STREAM = 50
_KEYED_SHARE = 0.7


class Publisher:
    def __init__(self, vhost: str, calls: Calls, ledger: Ledger, random: Random) -> None:
        self.duplicates = 0
        self._vhost = vhost
        self._calls = calls
        self._ledger = ledger
        self._random = random
        self._unconfirmed: deque[list[Message]] = deque()
        self._sent_again: set[str] = set()
        self._is_finishing = False

    def finish(self) -> None:
        """Makes `run` return once every keyed message is confirmed."""
        self._is_finishing = True

    async def run(self) -> None:
        while self._unconfirmed or not self._is_finishing:
            with self._calls.tolerating():
                await self._stream()
                continue
            self._keep_only_keyed()
            await asyncio.sleep(RETRY_SECONDS)

    async def _stream(self) -> None:
        call = (await self._calls.pick_node(self._vhost, self._random)).PublishStream()
        writing = asyncio.create_task(self._write(call))
        try:
            async for response in answers(call, self._random):
                self._confirm(response)
        finally:
            call.cancel()
            writing.cancel()
        if self._unconfirmed:
            raise DrillError("a publisher's stream ended as OK, with requests unanswered")

    async def _write(self, call: Any) -> None:
        # The reading side gets the same failure, and reports it.
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            for batch in list(self._unconfirmed):
                await call.write(PublishStreamRequest(vhost=self._vhost, messages=batch))
            for _ in range(self._random.randint(1, _LONGEST_STREAM)):
                if self._is_finishing:
                    break
                if len(self._unconfirmed) < _UNCONFIRMED_BATCHES:
                    self._unconfirmed.append(batch := self._draw())
                    await call.write(PublishStreamRequest(vhost=self._vhost, messages=batch))
                await asyncio.sleep(_PAUSE)
            await call.done_writing()

    def _draw(self) -> list[Message]:
        """Makes a random batch.

        Some batches have no idempotency keys, since those take another path through the daemon.
        """
        batch, is_keyed = [], self._random.random() < _KEYED_SHARE
        for _ in range(self._random.randint(1, _LARGEST_BATCH)):
            route, message = traffic.draw(self._random)
            if is_keyed:
                message.idempotency_key = self._random.randbytes(12).hex()
            self._ledger.publish(route, message, time.time_ns())
            batch.append(message)
        return batch

    def _confirm(self, response: PublishStreamResponse) -> None:
        if response.refusals:
            raise DrillError(f"a publish was refused: {response.refusals[0].detail}")
        firsts = {each.index: each for each in response.duplicates}
        confirmed = zip(self._unconfirmed.popleft(), response.outcomes, strict=True)
        for index, (message, outcome) in enumerate(confirmed):
            number = int(message.message_id)
            if message.message_id in self._sent_again and (first := firsts.get(index)):
                self.duplicates += 1
                self._ledger.confirm(number, first.sequence, first.outcome)
            else:
                self._ledger.confirm(number, response.first_sequence + index, outcome)

    def _keep_only_keyed(self) -> None:
        for message in (message for batch in self._unconfirmed for message in batch):
            if message.idempotency_key:
                self._sent_again.add(message.message_id)
            else:
                self._ledger.give_up(int(message.message_id))
        self._unconfirmed = deque(each for each in self._unconfirmed if each[0].idempotency_key)
