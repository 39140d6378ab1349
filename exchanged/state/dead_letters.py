"""The x-death header, as RabbitMQ writes it, and what follows from it."""

from typing import NamedTuple

from exchanged.state.queue import Queue
from exchanged.v1 import event_pb2
from exchanged.v1.message_pb2 import Message, Value, ValueList, ValueTable

CAUSES: dict[int, str] = {
    event_pb2.DEATH_REJECTED: "rejected",
    event_pb2.DEATH_EXPIRED: "expired",
    event_pb2.DEATH_MAXLEN: "maxlen",
    event_pb2.DEATH_DELIVERY_LIMIT: "delivery_limit",
}
_WITHOUT_A_CONSUMER = ("expired", "maxlen")
_HEADER = "x-death"


class Death(NamedTuple):
    queue: str
    exchange: str
    routing_key: str


def mark_dead(message: Message, queue: Queue, why: int, now: int) -> None:
    """Addresses it to the queue's dead-letter exchange. The latest death comes first in the
    header, and another one in the same queue for the same cause only raises its count."""
    cause, deaths = CAUSES[why], _deaths(message)
    same = [d for d in deaths if (_text(d, "queue"), _text(d, "reason")) == (queue.name, cause)]
    latest = same[0] if same else _first_death(message, queue.name, cause, now)
    count = latest.fields["count"]
    count.int_value = min(count.int_value, 1 << 62) + 1
    tables = [latest, *(each for each in deaths if each is not latest)]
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


def cycle(message: Message) -> set[str]:
    """The queues that it has died in since a consumer last had a say. It enters none again."""
    queues = set()
    for death in _deaths(message):
        if _text(death, "reason") not in _WITHOUT_A_CONSUMER:
            break
        queues.add(_text(death, "queue"))
    return queues


def last_death(message: Message) -> Death | None:
    for death in _deaths(message)[:1]:
        keys = death.fields.get("routing-keys", Value()).list_value.values
        key = keys[0].string_value if keys else message.routing_key
        return Death(_text(death, "queue"), _text(death, "exchange"), key)
    return None


def _deaths(message: Message) -> list[ValueTable]:
    """A publisher may have sent anything under this name. Only tables count."""
    values = message.headers.get(_HEADER, Value()).list_value.values
    return [each.table_value for each in values if each.HasField("table_value")]


def _text(death: ValueTable, name: str) -> str:
    return death.fields.get(name, Value()).string_value
