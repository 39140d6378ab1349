"""A client gets the same results in a crowd as it does alone.

In the crowd, its commands are merged with those of others and cut into slices. Alone, each has a
turn to itself and no budget. Clients share no exchange or queue, so nothing else may differ.
"""

from collections import Counter
from random import Random

import pytest

from exchanged.engine.commands.consuming import Peek
from exchanged.engine.commands.delays import CancelDelayed, RescheduleDelayed
from exchanged.engine.commands.publishing import CheckPublish, Publish
from exchanged.engine.commands.topology import Bind, PurgeQueue, Unbind
from exchanged.engine.subscription import Settlement
from exchanged.state.routed_batch import RoutedBatch
from exchanged.v1.event_pb2 import SETTLEMENT_ACKED, SETTLEMENT_REJECTED
from exchanged.v1.messaging_pb2 import ConsumeResponse
from tests.rig import MS, Rig
from tests.wire import binding, message

QUEUES = ("plain", "short", "full", "dead", "consumed")


class Client:
    def __init__(self, rig, name, seed):
        self.rig, self.name, self.random = rig, name, Random(f"{seed} {name}")
        self.held, self.sent = {}, 0
        dying = {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": f"{name}.dead"}
        rig.exchange(f"{name}.topic", "topic")
        rig.exchange(f"{name}.later", "x-delayed-message", {"x-delayed-type": "fanout"})
        rig.queue(f"{name}.plain")
        rig.queue(f"{name}.short", {"x-max-length": 5})
        rig.queue(f"{name}.full", {"x-max-length": 20, "x-overflow": "reject-publish"})
        rig.queue(f"{name}.dead")
        rig.queue(f"{name}.consumed", dying)
        rig.bind(f"{name}.later", "", queue=f"{name}.plain")
        self.consumer = rig.subscribe(f"{name}.consumed")

    def message(self):
        random, name = self.random, self.name
        self.sent += 1
        fields = {"body": b"%d" % self.sent, "message_id": random.choice("ab")}
        if random.random() < 0.1:
            fields["idempotency_key"] = f"{name} {random.randrange(20)}"
        if random.random() < 0.1:
            fields["ttl"] = {"seconds": random.randrange(1, 9)}
        exchange = random.choices(["", "topic", "later", "missing"], [10, 10, 4, 0.5])[0]
        if exchange == "later":
            fields["headers"] = {"x-delay": random.randrange(1, 5) * 1000}
        key = f"{name}.{random.choice([*QUEUES, self.sent])}"
        return message(exchange and f"{name}.{exchange}", key, **fields).SerializeToString()

    def command(self):
        random, name = self.random, self.name
        messages = [self.message() for _ in range(random.choice((1, 1, 3, 40)))]
        queue = f"{name}.{random.choice(QUEUES[:3])}"
        bound = binding(f"{name}.topic", random.choice(("#", queue)), queue=queue)
        match random.choices(range(9), [6, 6, 2, 2, 2, 1, 1, 1, 1])[0]:
            case 0:
                return Publish(messages)
            case 1:
                how = random.choice((SETTLEMENT_ACKED, SETTLEMENT_REJECTED))
                held, self.held = sorted(self.held), {}
                after = random.randrange(len(messages) + 1)
                settlement = Settlement(self.consumer, how, held, 0, after)
                return Publish(messages, halts=True, settlements=[settlement])
            case 2:
                return Publish(messages, atomic=True)
            case 3:
                return CheckPublish(messages)
            case 4:
                return Bind(bound)
            case 5:
                return Unbind(bound)
            case 6:
                return PurgeQueue(queue)
            case 7:
                return CancelDelayed(f"{name}.later", "a")
        return RescheduleDelayed(f"{name}.later", "b", 2000 * MS, from_now=True)

    def view(self, reply):
        """All that the client can see, except for sequences."""
        result = reply.exception(timeout=0) or reply.result()
        if isinstance(result, RoutedBatch):
            refusals = {index: why.reason for index, why in result.refusals.items()}
            result = list(result.outcomes), refusals, sorted(result.duplicates)
        deliveries = self.rig.receive(self.consumer)
        self.held |= {each.sequence: None for each in deliveries}
        frames = [self.rig.do(Peek(f"{self.name}.{each}", 10_000)) for each in QUEUES]
        lists = [deliveries, *(ConsumeResponse.FromString(each).deliveries for each in frames)]
        bodies = [[each.message.body for each in one] for one in lists]
        return getattr(result, "reason", result), bodies, self.consumer.unsettled


def play(path, seed, is_crowded):
    path.mkdir()
    rig, views = Rig(path), []
    rig.restart(step_work=(100, 1000, 20_000)[seed % 3] if is_crowded else 10**9)
    clients = [Client(rig, f"c{number}", seed) for number in range(4)]
    for _ in range(60):
        replies = []
        for client in clients:
            replies.append(rig.submit(client.command()))
            if not is_crowded:
                rig.run()
        rig.run()
        rig.run(400)
        views += map(Client.view, clients, replies)
    rig.store.close()
    return views


@pytest.mark.parametrize("seed", range(3))
def test_a_crowd_changes_no_clients_results(tmp_path, seed):
    alone = play(tmp_path / "alone", seed, is_crowded=False)
    for index, view in enumerate(play(tmp_path / "crowded", seed, is_crowded=True)):
        assert view == alone[index], f"command {index}"
    assert len(Counter(type(result) for result, _, _ in alone)) == 4
