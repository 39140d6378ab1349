"""Which queues and exchanges a broker has, and the queues' counts, found by passive declares."""

from tests.harness import wait_until
from tests.interop.differential.commands import Command, Count
from tests.interop.differential.link import Link

CHANNEL = 9
NOT_FOUND, LOCKED = 404, 405
GONE = "a closed connection"


class Census:
    def __init__(self, address, links, queues, exchanges):
        self._link = Link(address)
        self._links = links
        self.queues = dict.fromkeys(queues)
        """Those that may exist, each with the connection that may own it."""
        self.exchanges = set(exchanges)

    def count_queues(self):
        counts = {}
        for owner in {None, *self.queues.values()}:
            names = [name for name in self.queues if self.queues[name] == owner]
            link = self._links.get(owner, self._link)
            for name, reply in _probe(link, "Queue.Declare", "queue", names):
                if reply["reply_code"] == LOCKED:
                    counts[name] = self._count_at_owner(name)
                elif reply["reply_code"] != NOT_FOUND:
                    counts[name] = Count(reply["message_count"], reply["consumer_count"], owner)
        self.queues = {name: count.owner for name, count in counts.items()}
        return counts

    def find_exchanges(self):
        replies = _probe(self._link, "Exchange.Declare", "exchange", list(self.exchanges))
        self.exchanges = {name for name, reply in replies if reply["reply_code"] != NOT_FOUND}
        return frozenset(self.exchanges)

    def clear(self):
        """Deletes all that it knows of, once the exclusive queues have followed their owners."""
        wait_until(lambda: all(count.owner is None for count in self.count_queues().values()))
        deletes = [Command("Queue.Delete", {"queue": name}) for name in self.queues]
        deletes += [Command("Exchange.Delete", {"exchange": name}) for name in self.exchanges]
        for delete in deletes:
            self._link.open(CHANNEL)
            self._link.call(CHANNEL, delete)
        self.queues, self.exchanges = {}, set()

    def close(self):
        self._link.drop()

    def _count_at_owner(self, name):
        for owner, link in self._links.items():
            for _, reply in _probe(link, "Queue.Declare", "queue", [name]):
                if reply.name == "Queue.DeclareOk":
                    return Count(reply["message_count"], reply["consumer_count"], owner)
        return Count(0, 0, GONE)


def _probe(link, method, field, names):
    replies = []
    while rest := names[len(replies) :]:
        link.open(CHANNEL)
        link.send(CHANNEL, *(Command(method, {field: name, "passive": True}) for name in rest))
        for name in rest:
            replies.append((name, link.reply(CHANNEL)))
            assert link.channels, replies[-1]
            if CHANNEL not in link.channels:
                break
    return replies
