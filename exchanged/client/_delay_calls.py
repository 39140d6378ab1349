"""The methods of `AsyncClient` for messages that wait in a delayed exchange."""

from collections.abc import AsyncGenerator, AsyncIterator
from dataclasses import dataclass
from datetime import datetime, timedelta

from exchanged.client._connection import Connection
from exchanged.client._messages import Message, read_message
from exchanged.client._pages import flatten, pages
from exchanged.client._times import encode_duration, encode_time, read_time
from exchanged.v1 import delay_pb2 as pb


@dataclass(frozen=True, kw_only=True)
class DelayedMessage:
    sequence: int
    due_time: datetime
    message: Message


class DelayCalls:
    _connection: Connection

    def list_delayed(self, exchange: str) -> AsyncIterator[DelayedMessage]:
        """Lists an exchange's delayed messages, soonest first, fetching pages as needed."""
        return flatten(self._delayed_pages(exchange))

    async def _delayed_pages(self, exchange: str) -> AsyncGenerator[list[DelayedMessage]]:
        request = pb.ListDelayedRequest(vhost=self._connection.vhost, exchange=exchange)
        async for page in pages(self._connection, self._connection.delay.ListDelayed, request):
            yield [
                DelayedMessage(
                    sequence=held.sequence,
                    due_time=read_time(held.due_time),
                    message=read_message(held.message),
                )
                for held in page.messages
            ]

    async def cancel_delayed(
        self,
        exchange: str,
        *,
        sequence: int | None = None,
        message_id: str | None = None,
        all: bool = False,
    ) -> int:
        """Cancels delayed messages, and returns how many. One that was already due is not
        counted.
        """
        if [sequence is not None, message_id is not None, bool(all)].count(True) != 1:
            raise TypeError("give one of sequence=, message_id= and all=True")
        request = pb.CancelDelayedRequest(vhost=self._connection.vhost, exchange=exchange)
        if sequence is not None:
            request.sequence = sequence
        elif message_id is not None:
            request.message_id = message_id
        else:
            request.all = True
        method = self._connection.delay.CancelDelayed
        return (await self._connection.call_once(method, request)).cancelled

    async def reschedule_delayed(
        self,
        exchange: str,
        *,
        sequence: int | None = None,
        message_id: str | None = None,
        due_time: datetime | None = None,
        delay: timedelta | None = None,
    ) -> int:
        """Makes messages due at `due_time`, or `delay` from now. Returns how many it changed."""
        if (sequence is None) == (message_id is None):
            raise TypeError("give one of sequence= and message_id=")
        if (due_time is None) == (delay is None):
            raise TypeError("give one of due_time= and delay=")
        request = pb.RescheduleDelayedRequest(
            vhost=self._connection.vhost,
            exchange=exchange,
            due_time=encode_time("due_time", due_time),
            delay=encode_duration("delay", delay),
        )
        if sequence is not None:
            request.sequence = sequence
        if message_id is not None:
            request.message_id = message_id
        method = self._connection.delay.RescheduleDelayed
        return (await self._connection.call_once(method, request)).rescheduled
