"""What the clients know, from the outcomes on which both brokers agreed. It judges nothing."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.interop.differential.commands import REPLY_TO, Command
from tests.interop.differential.link import CLOSES

SETTLEMENTS = ("Basic.Ack", "Basic.Nack", "Basic.Reject")


class Consumer(NamedTuple):
    queue: str
    no_ack: bool


class Held(NamedTuple):
    queue: str
    consumer: str | None
    redelivered: bool
    reordered: bool = False
    """Whether its tag was shared out afresh, so that those below it differ between the brokers."""


@dataclass
class ChannelView:
    consumers: dict[str, Consumer] = field(default_factory=dict)
    unacked: dict[int, Held] = field(default_factory=dict)
    mode: str | None = None
    uncommitted: list[Command] = field(default_factory=list)
    settled_uncommitted: dict[int, Held] = field(default_factory=dict)
    routes_have_changed: bool = False
    """Since the first uncommitted publish."""
    global_prefetch: int = 0
    has_reply_address: bool = False
    last_queue: str = ""

    @property
    def held(self):
        return [*self.unacked.values(), *self.settled_uncommitted.values()]

    def covered(self, settlement):
        """The unacked messages that a settlement names."""
        last, multiple = settlement["delivery_tag"], settlement["multiple"]
        return {
            tag: held
            for tag, held in self.unacked.items()
            if tag == last or (multiple and (tag < last or not last))
        }


class View:
    def __init__(self):
        self.channels = defaultdict(ChannelView)
        self.exchanges = {}
        self.queues = {}
        """These two have the command that declared each."""
        self.counts = {}
        self.bindings = []
        """Commands that bound something, which may be gone since."""
        self.reply_addresses = []

    def queue_of(self, step):
        return step.command["queue"] or self.channels[step.channel].last_queue

    def argument(self, queue, name):
        return (self.queues.get(queue, Command(""))["arguments"] or {}).get(name)

    def dead_letters(self, queue):
        return self.argument(queue, "x-dead-letter-exchange") is not None

    def consumers_of(self, queue):
        return [
            (channel, tag)
            for channel, state in self.channels.items()
            for tag, consumer in state.consumers.items()
            if consumer.queue == queue
        ]

    def is_held(self, queue):
        return any(each.queue == queue for c in self.channels.values() for each in c.held)

    def shared_consumers(self):
        """Those that take turns with another."""
        return [
            consumer
            for name, count in self.counts.items()
            if count.consumers > 1 and not self.argument(name, "x-single-active-consumer")
            for consumer in self.consumers_of(name)
        ]

    def update(self, step, outcome):
        before = self._topology()
        heard = [(at, each) for (at, _), stream in outcome.heard.items() for each in stream]
        if not any(command.name in CLOSES for _, command in heard):
            self._did(step, [command for at, command in heard if at == step.channel])
        for channel, command in heard:
            busy = {c["consumer_tag"] for at, c in heard if at == channel and c.content}
            self._heard(self.channels[channel], command, reordered=len(busy - {None}) > 1)
        names = {step.command.name, *(command.name for _, command in heard)}
        if names & {"Connection.Close", "Socket.Close"}:
            for channel in [c for c in self.channels if c.connection == step.channel.connection]:
                del self.channels[channel]
        elif "Channel.Close" in names:
            self.channels.pop(step.channel, None)
        self.counts = outcome.queues
        self.queues = {name: c for name, c in self.queues.items() if name in outcome.queues}
        self.exchanges = {n: c for n, c in self.exchanges.items() if n in outcome.exchanges}
        if before != self._topology() or step.command.name.lower().endswith("bind"):
            for channel in self.channels.values():
                channel.routes_have_changed = any(each.content for each in channel.uncommitted)

    def _topology(self):
        consumers = (each for c in self.channels.values() for each in c.consumers.items())
        callers = {tag for tag, consumer in consumers if consumer.queue == REPLY_TO}
        return set(self.queues), set(self.exchanges), callers

    def _did(self, step, replies):
        command, channel = step.command, self.channels[step.channel]

        def granted(field):
            return next((each[field] for each in replies if each[field]), command[field])

        match command.name:
            case "Exchange.Declare" if not command["passive"]:
                self.exchanges.setdefault(command["exchange"], command)
            case "Queue.Declare":
                channel.last_queue = granted("queue")
                if not command["passive"]:
                    self.queues.setdefault(channel.last_queue, command)
            case "Queue.Bind" | "Exchange.Bind":
                self.bindings.append(command)
            case "Basic.Consume":
                consumer = Consumer(self.queue_of(step), bool(command["no_ack"]))
                channel.consumers[granted("consumer_tag")] = consumer
                channel.has_reply_address |= consumer.queue == REPLY_TO
            case "Basic.Cancel":
                channel.consumers.pop(command["consumer_tag"], None)
            case "Basic.Get" if (tag := granted("delivery_tag")) and not command["no_ack"]:
                channel.unacked[tag] = Held(self.queue_of(step), None, bool(granted("redelivered")))
            case "Basic.Qos":
                channel.global_prefetch = command["prefetch_count"] if command["global_qos"] else 0
            case "Basic.Recover" | "Basic.RecoverAsync":
                channel.unacked.clear()
            case "Confirm.Select" | "Tx.Select":
                channel.mode = command.name
            case "Tx.Commit" | "Tx.Rollback":
                if command.name == "Tx.Rollback":
                    channel.unacked |= channel.settled_uncommitted
                channel.uncommitted, channel.settled_uncommitted = [], {}
                channel.routes_have_changed = False
            case name if name in SETTLEMENTS:
                for tag, held in channel.covered(command).items():
                    del channel.unacked[tag]
                    if channel.mode == "Tx.Select":
                        channel.settled_uncommitted[tag] = held
        if channel.mode == "Tx.Select" and command.name in ("Basic.Publish", *SETTLEMENTS):
            channel.uncommitted.append(command)

    def _heard(self, channel, command, reordered):
        tag = command["consumer_tag"]
        if command.name == "Basic.Cancel":
            channel.consumers.pop(tag, None)
        elif command.name == "Basic.Deliver":
            consumer = channel.consumers.get(tag)
            if consumer and not consumer.no_ack:
                held = Held(consumer.queue, tag, bool(command["redelivered"]), reordered)
                channel.unacked[command["delivery_tag"]] = held
        if command.content:
            address = command.content.properties.get("reply_to", "")
            if address.startswith(f"{REPLY_TO}.") and address not in self.reply_addresses:
                self.reply_addresses.append(address)
