"""Compares what a daemon has after a power cut with what its clients had been told before it."""

import shutil
from collections import Counter
from itertools import dropwhile

from exchanged.engine.virtual_host import UNSYNCED_DELIVERIES
from tests.power.disk import write_tree
from tests.power.ledger import number_of
from tests.power.load import DEAD, HELD
from tests.power.restart import Unusable, restart


def try_cut(recording, cut, directory, counts):
    """Returns the problems. Works in the new `directory`, and removes it."""
    ledger = recording.ledger
    write_tree(directory, recording.state_after(cut))
    counts.update({"cuts": 1, "lost changes": cut.lost, "torn writes": cut.torn})
    keys = [key for key, (confirmed, _) in ledger.keys.items() if confirmed <= cut.moment]
    try:
        found = restart(directory, keys)
    except Unusable as error:
        return [str(error)]
    finally:
        shutil.rmtree(directory)
    return list(Verdict(ledger, cut.moment, found, counts).problems())


class Verdict:
    def __init__(self, ledger, moment, found, counts):
        self._ledger = ledger
        self._moment = moment
        self._found = found
        self._counts = counts
        self._bodies = {
            name: [each.message.body for each in deliveries]
            for name, deliveries in found.queues.items()
        } | {HELD: found.held}
        self._numbers = {name: Counter(map(number_of, each)) for name, each in self._bodies.items()}

    def problems(self):
        yield from self._topology()
        yield from self._sequences()
        yield from self._contents()
        for name, copies in self._ledger.copies.items():
            for number, copy in copies.items():
                if copy.publish.asked <= self._moment and (why := self._fate(name, number, copy)):
                    yield f"message {number} of {name} {why}"
        for name, deliveries in self._found.queues.items():
            yield from self._flags(name, deliveries)

    def _topology(self):
        for what, declare in self._ledger.declares.items():
            delete, exists = self._ledger.deletes[what], what in self._found.declared
            if declare.answered <= self._moment < delete.asked and not exists:
                yield f"{what} was declared, but is missing"
            if delete.answered <= self._moment and exists:
                yield f"{what} was deleted, but is back"

    def _sequences(self):
        found = self._found
        told = {each[1]: each[2] for each in self._ledger.sequences if each[0] <= self._moment}
        if found.next_sequence <= max(told, default=0):
            yield f"sequence {found.next_sequence} is used again"
        sequences = {number: sequence for sequence, number in told.items()}
        for name, deliveries in found.queues.items():
            for each in deliveries:
                number = number_of(each.message.body)
                first = each.origin or each.sequence
                if (
                    told.get(each.sequence, number) != number
                    or sequences.get(number, first) != first
                ):
                    yield f"message {number} of {name} has the wrong sequence, {each.sequence}"
        for key, (confirmed, sequence) in self._ledger.keys.items():
            if confirmed <= self._moment and found.keys.get(key) != sequence:
                yield f"the idempotency key {key} is forgotten"

    def _contents(self):
        every = self._ledger.copies
        for name, bodies in self._bodies.items():
            for body in bodies:
                number = number_of(body)
                places = every.values() if name == DEAD else [every.get(name, {})]
                copy = next((each[number] for each in places if number in each), None)
                if not copy or copy.body != body or copy.publish.asked > self._moment:
                    yield f"{name} has a message that was not published: {body[:20]!r}"
                elif name == DEAD and not self._may_be_dead(number):
                    yield f"message {number} is a dead letter, but was not rejected"

    def _may_be_dead(self, number):
        return any(
            name == DEAD or copies[number].asked("reject", self._moment)
            for name, copies in self._ledger.copies.items()
            if number in copies
        )

    def _fate(self, name, number, copy):
        """What is wrong with where the message is, if anything."""
        moment = self._moment
        here = self._numbers.get(name, {}).get(number, 0)
        # Only one of a message's queues is ever consumed, so a dead letter is from that one.
        dead = self._numbers.get(DEAD, {}).get(number, 0) if copy.asked("reject", moment) else 0
        if here + dead > 1:
            return "is there twice"
        if copy.vouched("ack", moment) or copy.vouched("reject", moment):
            self._counts["vouched settlements"] += 1
            if here:
                return "was vouched for as settled, but is back"
            if copy.vouched("reject", moment) and not dead:
                return "was vouched for as rejected, but is no dead letter"
        elif here and (copy.asked("ack", moment) or copy.asked("reject", moment)):
            self._counts["settlements undone"] += 1
        if not here and not dead and not copy.asked("ack", moment):
            if copy.publish.answered <= moment:
                return "was confirmed, but is lost"
            if copy.received <= moment:
                return "was delivered, but is lost"
        self._counts["confirmed messages"] += copy.publish.answered <= moment
        return None

    def _flags(self, name, deliveries):
        moment, copies, causeless = self._moment, self._ledger.copies.get(name, {}), 0
        for each in deliveries:
            number = number_of(each.message.body)
            copy = copies.get(number)
            if copy and copy.received <= moment:
                self._counts["redeliveries"] += 1
                if not each.redelivered:
                    yield f"message {number} of {name} was delivered, but lacks `redelivered`"
                if each.returns < copy.vouched("requeue", moment):
                    yield f"message {number} of {name} has lost a return that was vouched for"
            else:
                causeless += each.redelivered
        self._counts["flags without cause"] += causeless
        if causeless > (most := self._most_without_cause(name)):
            yield f"{name} has {causeless} messages flagged without cause, and may have {most}"
        if any(each.redelivered for each in dropwhile(lambda each: each.redelivered, deliveries)):
            yield f"{name} has flagged messages that are not at its head"

    def _most_without_cause(self, name):
        """Beside what each cut may flag, deliveries may have been on their way to a client."""
        windows = [size for at, size in self._ledger.windows.get(name, ()) if at <= self._moment]
        cuts = 1 + sum(each <= self._moment for each in self._ledger.power_cuts)
        return max(windows) + cuts * UNSYNCED_DELIVERIES if windows else 0
