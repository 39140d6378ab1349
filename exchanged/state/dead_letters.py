"""Marks dead letters with RabbitMQ's x-death header, and detects dead-letter cycles.

The header is for consumers, and a publisher can send it too. So cycles are detected from a
DeathRecord, which is stored beside the message where no publisher can reach it.
"""

from itertools import takewhile
from typing import NamedTuple

from exchanged.state.queue import Queue
from exchanged.v1 import event_pb2
from exchanged.v1.event_pb2 import DeathRecord
from exchanged.v1.message_pb2 import Message, Value, ValueList, ValueTable

CAUSES: dict[int, str] = {
    event_pb2.DEATH_REJECTED: "rejected",
    event_pb2.DEATH_EXPIRED: "expired",
    event_pb2.DEATH_MAXLEN: "maxlen",
    event_pb2.DEATH_DELIVERY_LIMIT: "delivery_limit",
}
_WITHOUT_A_CONSUMER = (event_pb2.DEATH_EXPIRED, event_pb2.DEATH_MAXLEN)
_HEADER = "x-death"


class Death(NamedTuple):
    queue: str
    exchange: str
    routing_key: str


def mark_dead(
    message: Message, record: DeathRecord, queue: Queue, why: event_pb2.Death.ValueType, now: int
) -> DeathRecord:
    """Addresses the message to the queue's dead-letter exchange, and returns its new record.

    The latest death comes first in the header. A repeated death in the same queue for the same
    cause only raises the count. Of an entry that the publisher sent, only the count is kept.
    """
    death = DeathRecord.Entry(queue=queue.name, why=why)
    cause, deaths = CAUSES[why], _deaths(message)
    same = [d for d in deaths if (_text(d, "queue"), _text(d, "reason")) == (queue.name, cause)]
    is_repeat = same and death in record.deaths
    latest = same[0] if is_repeat else _first_death(message, queue.name, cause, now)
    count = same[0].fields["count"].int_value if same else 0
    latest.fields["count"].int_value = min(max(0, count), 1 << 62) + 1
    tables = [latest, *(each for each in deaths if each not in same)]
    header = Value(list_value=ValueList(values=[Value(table_value=each) for each in tables]))
    message.headers[_HEADER].CopyFrom(header)
    for name, text in (("queue", queue.name), ("reason", cause), ("exchange", message.exchange)):
        if f"x-first-death-{name}" not in message.headers:
            message.headers[f"x-first-death-{name}"].string_value = text
        message.headers[f"x-last-death-{name}"].string_value = text
    message.ClearField("ttl")
    message.exchange = queue.settings.dead_letter_exchange or ""
    if queue.settings.dead_letter_key is not None:
        message.routing_key = queue.settings.dead_letter_key
    return DeathRecord(deaths=[death, *(each for each in record.deaths if each != death)])


def _first_death(message: Message, queue: str, cause: str, now: int) -> ValueTable:
    death = ValueTable()
    for name, text in (("queue", queue), ("reason", cause), ("exchange", message.exchange)):
        death.fields[name].string_value = text
    death.fields["time"].time_value.seconds = now // 10**9
    death.fields["routing-keys"].list_value.values.add(string_value=message.routing_key)
    if message.HasField("ttl"):
        milliseconds = message.ttl.seconds * 1000 + message.ttl.nanos // 10**6
        death.fields["original-expiration"].string_value = str(milliseconds)
    return death


def cycle(record: DeathRecord) -> set[str]:
    """Returns the queues that a dead letter must not enter again.

    These are the queues in which it has expired, or been dropped by a length limit, since a
    publisher or a consumer last handled it.
    """
    unattended = takewhile(lambda death: death.why in _WITHOUT_A_CONSUMER, record.deaths)
    return {death.queue for death in unattended}


def last_death(message: Message) -> Death | None:
    for death in _deaths(message)[:1]:
        keys = death.fields.get("routing-keys", Value()).list_value.values
        key = keys[0].string_value if keys else message.routing_key
        return Death(_text(death, "queue"), _text(death, "exchange"), key)
    return None


def _deaths(message: Message) -> list[ValueTable]:
    """Returns the tables in the x-death header, and ignores anything else a publisher put there."""
    values = message.headers.get(_HEADER, Value()).list_value.values
    return [each.table_value for each in values if each.HasField("table_value")]


def _text(death: ValueTable, name: str) -> str:
    return death.fields.get(name, Value()).string_value
