"""What is said to a broker, and what comes of it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from tests.interop.differential.content import Content

REPLY_TO = "amq.rabbitmq.reply-to"


class Channel(NamedTuple):
    connection: str
    number: int

    def __str__(self):
        return f"{self.connection}{self.number}"


@dataclass(frozen=True)
class Command:
    """A method in either direction, with pika's names for it and its fields."""

    name: str
    fields: dict = field(default_factory=dict)
    content: Content | None = None

    def __getitem__(self, name):
        return self.fields.get(name)

    def __str__(self):
        fields = [
            name if value is True else f"{name}={value!r}"
            for name, value in self.fields.items()
            if value is not False and value not in ({}, None)
        ]
        return " ".join([self.name, *fields, str(self.content or "")]).strip()


@dataclass(frozen=True)
class Step:
    """A command on a channel, which is opened first if need be."""

    channel: Channel
    command: Command
    copies: int = 1
    """How many messages to publish back to back, each with its number after the body."""
    fatal: bool = False
    """Whether it is meant to end the connection."""

    def __str__(self):
        return f"{self.channel}: {self.command}" + f" ({self.copies} times)" * (self.copies > 1)


class Count(NamedTuple):
    messages: int
    consumers: int
    owner: str | None


@dataclass(frozen=True)
class Outcome:
    """What a broker said to a step, and what it has afterwards."""

    heard: dict[tuple[Channel, str], list[Command]]
    """By channel and consumer tag, which is empty for whatever concerns no consumer."""
    queues: dict[str, Count]
    exchanges: frozenset[str]

    def facts(self):
        return {
            **{
                f"on {channel} {tag}".strip(): [str(command) for command in commands]
                for (channel, tag), commands in self.heard.items()
            },
            **{f"queue {name}": [str(count)] for name, count in self.queues.items()},
            **{f"exchange {name}": ["exists"] for name in self.exchanges},
        }
