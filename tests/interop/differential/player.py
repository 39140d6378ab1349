"""Plays steps against one broker, and waits until it has finished with each."""

import time
from contextlib import closing, suppress

from tests.interop.differential import census
from tests.interop.differential.commands import REPLY_TO, Channel, Command, Outcome
from tests.interop.differential.link import SILENCE_SECONDS, Link
from tests.interop.differential.topology import EXCHANGES, QUEUES
from tests.interop.differential.transcript import Transcript

BARRIER = Command("Exchange.Declare", {"exchange": "amq.direct", "passive": True})
UNANSWERED = ("Basic.Publish", "Basic.Ack", "Basic.Nack", "Basic.Reject", "Basic.RecoverAsync")


class Player:
    def __init__(self, address):
        self._address = address
        self._links = {}
        self._transcript = Transcript()
        self._census = census.Census(address, self._links, QUEUES, [*EXCHANGES, "dlx"])
        self._census.clear()

    def play(self, step):
        """Returns once the channel has dealt with the step. Its queues may not have yet."""
        link, number = self._open(step.channel), step.channel.number
        self._transcript.begin(step)
        command, *more = self._transcript.as_sent()
        if command.name == "Socket.Close":
            link.drop()
        elif command.name == "Connection.Close":
            link.heard.append((0, link.call(0, command)))
        elif command.name in UNANSWERED or command["nowait"]:
            link.send(number, command, *more, BARRIER)
            _await_barriers(link, {number})
        else:
            link.heard.append((number, link.call(number, command)))
        self._watch(command, link)
        self._collect()
        while self._transcript.unconfirmed and number in link.channels:
            link.heard.append(link.receive())
            self._collect()

    def settle(self):
        """The step's outcome so far, once two rounds of barriers have found the same."""
        deadline = time.monotonic() + SILENCE_SECONDS
        before, outcome = None, self._round()
        while outcome != before or census.GONE in self._census.queues.values():
            if time.monotonic() > deadline:
                raise TimeoutError(f"the broker does not come to rest: {outcome.facts()}")
            before, outcome = outcome, self._round()
        return outcome

    def close(self):
        """Closes its connections, and deletes what it has declared."""
        for link in self._links.values():
            link.drop()
        self._links.clear()
        # A broker that has failed cannot be tidied, and its failure is what must be told.
        with closing(self._census), suppress(OSError, AssertionError):
            self._census.clear()

    def _open(self, channel):
        if channel.connection not in self._links:
            self._links[channel.connection] = Link(self._address)
        link = self._links[channel.connection]
        if channel.number not in link.channels:
            link.open(channel.number)
            self._transcript.opened(channel)
        return link

    def _watch(self, command, link):
        if command.name == "Exchange.Declare":
            self._census.exchanges.add(command["exchange"])
        elif command.name == "Queue.Declare":
            for name in [command["queue"], *(reply["queue"] for _, reply in link.heard)]:
                if name and not name.startswith(REPLY_TO):
                    self._census.queues.setdefault(name)

    def _round(self):
        # A queue's answer comes after what it has delivered, and so does then each channel's.
        counts = self._census.count_queues()
        exchanges = self._census.find_exchanges()
        playing = {link: link.channels - {0, census.CHANNEL} for link in self._links.values()}
        for link, numbers in playing.items():
            for number in numbers:
                link.send(number, BARRIER)
        for link, numbers in playing.items():
            _await_barriers(link, numbers)
        self._collect()
        queues = {self._transcript.alias(name): counts[name] for name in sorted(counts)}
        return Outcome(self._transcript.streams(), queues, exchanges)

    def _collect(self):
        for name, link in list(self._links.items()):
            for number, command in link.heard:
                # What else a closing connection still hears is a matter of timing.
                if link.channels or command.name.startswith("Connection."):
                    self._transcript.add(Channel(name, number if link.channels else 0), command)
            link.heard.clear()
            if not link.channels:
                del self._links[name]


def _await_barriers(link, numbers):
    while numbers := numbers & link.channels:
        number, command = link.receive()
        if number in numbers and command.name == "Exchange.DeclareOk":
            numbers.remove(number)
        else:
            link.heard.append((number, command))
