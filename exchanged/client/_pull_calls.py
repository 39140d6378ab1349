"""The methods of `AsyncClient` that take or look at messages without a subscription."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta

from exchanged.client._connection import Connection
from exchanged.client._queued import QueuedMessage, require_limit
from exchanged.client._times import encode_duration, read_time
from exchanged.v1 import messaging_pb2 as pb

_PEEKED_AT_ONCE = 1_000


@dataclass(frozen=True, kw_only=True)
class Lease:
    """Pulled messages. Those that are not settled by `end_time` go back to the queue."""

    id: int
    end_time: datetime
    messages: list[QueuedMessage]


class PullCalls:
    _connection: Connection

    async def pull(
        self, queue: str, *, limit: int = 1, lease: timedelta | None = None
    ) -> Lease | None:
        """Takes up to `limit` ready messages, or returns None at once if there are none.

        They are reserved for the duration `lease`, by default 30 seconds. Pass them to `settle`.
        """
        require_limit(limit)
        request = pb.PullRequest(
            vhost=self._connection.vhost,
            queue=queue,
            max_messages=limit,
            lease=encode_duration("lease", lease),
        )
        response = await self._connection.call_once(self._connection.messaging.Pull, request)
        if not response.deliveries:
            return None
        return Lease(
            id=response.lease_id,
            end_time=read_time(response.lease_end_time),
            messages=[QueuedMessage(delivery) for delivery in response.deliveries],
        )

    async def settle(
        self,
        queue: str,
        lease_id: int,
        *,
        ack: Iterable[int] = (),
        requeue: Iterable[int] = (),
        reject: Iterable[int] = (),
        requeue_after: timedelta | None = None,
    ) -> int:
        """Settles pulled messages by their sequences. Any client may, not only the one that pulled.

        Returns how many were still under the lease. The others were already settled, or are back in
        the queue.
        """
        request = pb.SettlePulledRequest(
            vhost=self._connection.vhost,
            queue=queue,
            lease_id=lease_id,
            settle=pb.Settle(
                ack=ack,
                requeue=requeue,
                reject=reject,
                requeue_after=encode_duration("requeue_after", requeue_after),
            ),
        )
        method = self._connection.messaging.SettlePulled
        return (await self._connection.call_once(method, request)).settled

    async def peek(
        self, queue: str, *, limit: int = 1, after_sequence: int = 0
    ) -> list[QueuedMessage]:
        """Returns the first `limit` ready messages after a sequence, and leaves them queued."""
        require_limit(limit)
        request = pb.PeekRequest(
            vhost=self._connection.vhost, queue=queue, after_sequence=after_sequence
        )
        messages: list[QueuedMessage] = []
        while len(messages) < limit:
            request.max_messages = min(limit - len(messages), _PEEKED_AT_ONCE)
            response = await self._connection.call(self._connection.messaging.Peek, request)
            if not response.deliveries:
                break
            messages += map(QueuedMessage, response.deliveries)
            request.after_sequence = messages[-1].sequence
        return messages
