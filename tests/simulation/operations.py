"""What clients do, at random. A new operation is a function here, its weight, and a model method.

Names and values come from small pools, so that they collide, form cycles and are refused often.
"""

from exchanged.engine import commands
from exchanged.state import topology
from exchanged.state.batch import check_batch
from exchanged.v1 import messaging_pb2, topology_pb2
from tests import wire
from tests.simulation.model import BODY_LIMIT
from tests.simulation.topology_model import DELAYED, HASH, MATCHING_TYPES, Binding, Message

QUEUES = ("q0", "q1", "q2", "q3")
EXCHANGES = ("x0", "x1", "x2", "x3", "x4", "x5")
KEYS = ("", "a", "b", "a.b", "a..b", "q0")
PATTERNS = (*KEYS, "#", "#", "*", "a.#", "#.b", "*.*", "#.*.#")
VALUES = (1, 1.0, True, "1", "", None)
DELAYS = (0, -5, 1, 20, 20, 0.25, "1500", "2.5", 60_000, 365 * 86_400_000)
BAD_DELAYS = ("soon", 10**13)


def declare_exchange(client, random):
    name, kind, arguments = random.choice(EXCHANGES), random.choice(MATCHING_TYPES), {}
    if kind == HASH and random.random() < 0.5:
        arguments["hash-header"] = "h"
    if random.random() < 0.4:
        arguments["alternate-exchange"] = random.choice((*EXCHANGES, "", "amq.fanout"))
    if random.random() < 0.35:
        kind, arguments["x-delayed-type"] = DELAYED, kind
    wanted = topology_pb2.Exchange(name=name, type=kind, arguments=wire.table(arguments))
    command = commands.change(lambda state: topology.declare_exchange(state, wanted))
    client.ask(command, client.model.topology.declare_exchange, name, kind, arguments)


def delete_exchange(client, random):
    arguments = random.choice((*EXCHANGES, "amq.topic")), random.random() < 0.3
    client.ask(commands.delete_exchange(*arguments), client.model.delete_exchange, *arguments)


def declare_queue(client, random):
    wanted = topology_pb2.Queue(name=random.choice(QUEUES))
    command = commands.change(lambda state: topology.declare_queue(state, wanted))
    client.ask(command, client.model.declare_queue, wanted.name)


def purge_queue(client, random):
    name = random.choice(QUEUES)
    client.ask(commands.purge_queue(name), client.model.purge_queue, name)


def delete_queue(client, random):
    arguments = random.choice(QUEUES), random.random() < 0.3, random.random() < 0.3
    client.ask(commands.delete_queue(*arguments), client.model.delete_queue, *arguments)


def bind(client, random):
    binding = _binding(client, random)
    command = commands.change(lambda state: topology.bind(state, _encoded(binding)))
    client.ask(command, client.model.topology.bind, binding)


def unbind(client, random):
    binding = random.choice([*client.model.topology.bindings, _binding(client, random)])
    command = commands.change(lambda state: topology.unbind(state, _encoded(binding)))
    client.ask(command, client.model.topology.unbind, binding)


def publish(client, random):
    # Every step costs as much as the backlog is deep. And the model expects all due delays to end
    # in one turn, which the broker does only up to a thousand.
    if sum(map(len, client.model.queues.values())) > 800 or len(client.model.delays) > 400:
        return
    all_or_nothing = random.random() < 0.3
    # A request that is refused whole leaves no record from which to learn what a hash picked,
    # and whether a bad delay is noticed can depend on that.
    delays = DELAYS if all_or_nothing else DELAYS + BAD_DELAYS
    messages = []
    for _ in range(random.randint(1, 3)):
        exchange = random.choice((*EXCHANGES, "", "amq.topic", "amq.fanout", "amq.match"))
        key, headers = random.choice(KEYS if exchange else QUEUES), _attributes(random)
        if random.random() < 0.6:
            headers["x-delay"] = random.choice(delays)
        for _ in range(random.choice((1, 1, 2, 5))):
            (size,) = random.choices((0, 300, 25_000, 70_000, BODY_LIMIT), (70, 25, 3, 1, 1))
            body = b"%07d " % next(client.numbers) + random.randbytes(size)
            messages.append(Message(exchange, key, body, headers))
    batch = check_batch([client.encode(message) for message in messages], BODY_LIMIT)
    command = commands.publish(batch, all_or_nothing)
    client.ask(command, client.model.publish, messages, all_or_nothing, view=_confirm)


def subscribe(client, random):
    limit = random.choice((0, 0, 0, 7))
    client.subscribe(random.choice(QUEUES), random.choice((1, 2, 5, 30)), limit)


def unsubscribe(client, random):
    if consumers := client.model.consumers:
        client.unsubscribe(random.choice(consumers))


def settle(client, random):
    if consumers := [each for each in client.model.consumers if each.held]:
        consumer = random.choice(consumers)
        sequences = random.sample(consumer.held, random.randint(1, len(consumer.held)))
        stray = random.randrange(client.model.next_sequence)
        how = random.choice(("ack", "ack", "ack", "reject", "requeue", "requeue"))
        client.settle(consumer, how, [*sequences, stray])


def stall_or_resume(client, random):
    if consumers := client.model.consumers:
        chosen = random.choice(consumers)
        for consumer in client.model.queues[chosen.queue].consumers:
            consumer.stalled = consumer is chosen and not consumer.stalled


WEIGHTS = {
    declare_exchange: 6,
    delete_exchange: 1,
    declare_queue: 4,
    purge_queue: 0.7,
    delete_queue: 0.7,
    bind: 12,
    unbind: 3,
    publish: 25,
    subscribe: 7,
    unsubscribe: 3,
    settle: 30,
    stall_or_resume: 3,
}
# So that a short run does not spend its steps on an empty virtual host.
OPENING = [declare_queue] * 6 + [declare_exchange] * 8 + [bind] * 20 + [subscribe] * 3


def _attributes(random):
    return {name: random.choice(VALUES) for name in ("h", "x-h") if random.random() < 0.5}


def _binding(client, random):
    source = random.choice((*EXCHANGES, *EXCHANGES, "amq.topic", "amq.fanout", "amq.match"))
    keys, arguments = PATTERNS, {}
    match getattr(client.model.topology.exchanges.get(source), "rule", None):
        case "direct" | "x-jms-queue":
            keys = KEYS
        case "headers":
            arguments = _attributes(random) | {"x-match": random.choice(("all", "any"))}
        case "x-consistent-hash":
            keys = ("1", "2", "50", "0")
    kind, names = ("queue", QUEUES) if random.random() < 0.6 else ("exchange", EXCHANGES)
    return Binding(source, random.choice(keys), arguments, (kind, random.choice(names)))


def _encoded(binding):
    kind, name = binding.destination
    return wire.binding(binding.source, binding.key, binding.arguments, **{kind: name})


def _confirm(decision):
    outcomes = [messaging_pb2.Outcome.Name(o).removeprefix("OUTCOME_") for o in decision.outcomes]
    for index, refusal in decision.refusals.items():
        assert outcomes[index] == "REFUSED"
        outcomes[index] = refusal.reason
    return decision.first_sequence, outcomes
