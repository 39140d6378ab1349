"""Each broken promise is reported, starting from a daemon that has kept them all."""

from collections import Counter

import pytest

from exchanged.engine.virtual_host import UNSYNCED_DELIVERIES
from exchanged.v1.messaging_pb2 import Delivery
from tests.power.ledger import Ledger
from tests.power.load import DEAD
from tests.power.restart import Found
from tests.power.verdict import Verdict
from tests.wire import message

ACKED, REJECTED, REQUEUED, UNSETTLED, READY = range(5)
COUNT = UNSYNCED_DELIVERIES + 20


class Case:
    def __init__(self):
        self.ledger = ledger = Ledger(lambda: 0)
        with ledger.declaring("queue", "q"), ledger.declaring("queue", "gone"):
            pass
        with ledger.deleting("queue", "gone"), ledger.publishing(["q"], [1] * COUNT) as bodies:
            self.bodies = bodies
        for number, body in enumerate(bodies):
            ledger.learn(number + 1, body)
        ledger.keys["key"] = 0, 1
        ledger.consuming("q", 4)
        for body in bodies[:READY]:
            ledger.receive("q", body, redelivered=False)
        for number, how in ((ACKED, "ack"), (REJECTED, "reject"), (REQUEUED, "requeue")):
            ledger.vouch([ledger.settle("q", bodies[number], how)])
        self.queue = {each: self.delivery(each) for each in range(REQUEUED, COUNT)}
        self.flag(REQUEUED, UNSETTLED)
        self.queue[REQUEUED].returns = 1
        self.dead = [self.delivery(REJECTED)]
        self.found = Found({("queue", "q")}, {}, [], {"key": 1}, COUNT + 1)

    def delivery(self, number):
        return Delivery(sequence=number + 1, message=message(body=self.bodies[number]))

    def flag(self, *numbers):
        for each in numbers:
            self.queue[each].redelivered = True

    def problems(self):
        self.found.queues = {
            "q": [self.queue[each] for each in sorted(self.queue)],
            DEAD: self.dead,
        }
        return "\n".join(Verdict(self.ledger, 0, self.found, Counter()).problems())


def test_a_daemon_that_flags_as_many_as_it_may_has_no_problem():
    case = Case()
    case.flag(*range(READY, READY + UNSYNCED_DELIVERIES))
    assert case.problems() == ""


BREACHES = {
    "was confirmed, but is lost": lambda case: case.queue.pop(READY),
    "as settled, but is back": lambda case: case.queue.update({ACKED: case.delivery(ACKED)}),
    "is no dead letter": lambda case: case.dead.clear(),
    "is there twice": lambda case: case.dead.append(case.delivery(REJECTED)),
    "was not rejected": lambda case: case.dead.append(case.delivery(READY)),
    "lacks `redelivered`": lambda case: case.queue[UNSETTLED].ClearField("redelivered"),
    "has lost a return": lambda case: case.queue[REQUEUED].ClearField("returns"),
    "flagged without cause": lambda case: case.flag(*range(READY, COUNT)),
    "and may have 0": lambda case: (case.ledger.windows.clear(), case.flag(READY)),
    "not at its head": lambda case: case.flag(READY + 1),
    "was not published": lambda case: case.queue[READY].message.ClearField("body"),
    "has the wrong sequence": lambda case: setattr(case.queue[READY], "sequence", 1),
    "is used again": lambda case: setattr(case.found, "next_sequence", COUNT),
    "is forgotten": lambda case: case.found.keys.clear(),
    "was declared, but is missing": lambda case: case.found.declared.clear(),
    "was deleted, but is back": lambda case: case.found.declared.add(("queue", "gone")),
}


@pytest.mark.parametrize("problem", BREACHES)
def test_a_broken_promise_is_reported(problem):
    BREACHES[problem](case := Case())
    assert problem in case.problems()
