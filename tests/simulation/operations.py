"""What clients do, at random. A new operation is a function here, a weight and a model method."""

from types import SimpleNamespace

from exchanged.engine.commands.consuming import Peek, Pull, SettlePulled
from exchanged.engine.commands.delays import CancelDelayed, RescheduleDelayed, soonest
from exchanged.engine.commands.inspection import ExplainRoute
from exchanged.engine.commands.publishing import Publish
from exchanged.engine.commands.resending import Redrive, ReplayMessages, Source
from exchanged.engine.commands.topology import (
    Bind,
    DeclareExchange,
    DeclareQueue,
    DeleteExchange,
    DeleteQueue,
    PurgeQueue,
    Unbind,
)
from exchanged.state import delayed_batches, publishing
from exchanged.state.batch import check_in_steps
from exchanged.v1 import topology_pb2
from exchanged.v1.message_pb2 import Message
from tests import wire
from tests.rig import Run
from tests.simulation import draws
from tests.simulation.client import SETTLEMENTS
from tests.simulation.draws import EXCHANGES, IDS, QUEUES, SPANS
from tests.simulation.passes_model import BODY_LIMIT
from tests.simulation.topology_model import DELAYED, HASH, MATCHING_TYPES
from tests.simulation.translation import confirmation


def declare_exchange(client, random):
    name, kind, arguments = random.choice(EXCHANGES), random.choice(MATCHING_TYPES), {}
    if kind == HASH and random.random() < 0.5:
        arguments["hash-header"] = "h"
    if random.random() < 0.4:
        arguments["alternate-exchange"] = random.choice((*EXCHANGES, "", "amq.fanout"))
    if random.random() < 0.35:
        kind, arguments["x-delayed-type"] = DELAYED, kind
    wanted = topology_pb2.Exchange(name=name, type=kind, arguments=wire.table(arguments))
    command = DeclareExchange(wanted)
    client.ask(command, client.model.topology.declare_exchange, name, kind, arguments)


def delete_exchange(client, random):
    arguments = random.choice((*EXCHANGES, "amq.topic")), random.random() < 0.3
    client.ask(DeleteExchange(*arguments), client.model.delete_exchange, *arguments)


def declare_queue(client, random):
    name, arguments = random.choice(QUEUES), {}
    if name in client.model.queues and random.random() < 0.7:
        arguments = client.model.queues[name].arguments
    elif random.random() < 0.8:
        arguments = draws.some_queue_arguments(random)
    wanted = topology_pb2.Queue(name=name, arguments=wire.table(arguments))
    client.ask(
        DeclareQueue(wanted), client.model.declare_queue, name, arguments, view=lambda _: None
    )


def purge_queue(client, random):
    name = random.choice(QUEUES)
    client.ask(PurgeQueue(name), client.model.purge_queue, name)


def delete_queue(client, random):
    arguments = random.choice(QUEUES), random.random() < 0.3, random.random() < 0.3
    client.ask(DeleteQueue(*arguments), client.model.delete_queue, *arguments)


def bind(client, random):
    binding = draws.some_binding(client, random)
    command = Bind(_encoded(binding))
    client.ask(command, client.model.topology.bind, binding)


def unbind(client, random):
    binding = random.choice([*client.model.topology.bindings, draws.some_binding(client, random)])
    command = Unbind(_encoded(binding))
    client.ask(command, client.model.topology.unbind, binding)


def publish(client, random):
    if _is_deep(client):
        return
    all_or_nothing, messages = random.random() < 0.3, []
    for _ in range(random.randint(1, 3)):
        pattern = draws.some_message(random)
        for _ in range(random.choice((1, 1, 2, 5))):
            (size,) = random.choices((0, 300, 25_000, 70_000, BODY_LIMIT), (70, 25, 2, 0.5, 1))
            body = b"%07d " % (number := next(client.numbers)) + random.randbytes(size)
            # TTLs that differ a little share a row of the index.
            pattern = pattern._replace(
                ttl=pattern.ttl and pattern.ttl + number % 3 * pattern.ttl // 9
            )
            key = f"k{random.randrange(20)}" if random.random() < 0.2 else ""
            messages.append(pattern._replace(body=body, id=random.choice(IDS), idempotency_key=key))
    encoded = [client.encode(message) for message in messages]

    def rehearse(vhost):
        return _decided(vhost, encoded, vhost.capacity(), vhost.seen_keys)

    client.ask(
        Publish(encoded, BODY_LIMIT, atomic=all_or_nothing),
        client.model.passes.publish,
        messages,
        all_or_nothing,
        view=confirmation,
        rehearse=rehearse if all_or_nothing else None,
    )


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
        stray = random.randrange(client.model.passes.next_sequence)
        how = random.choice(("ack", "ack", "ack", "reject", "requeue", "requeue"))
        wait = random.choice(SPANS) if how == "requeue" and random.random() < 0.4 else 0
        client.settle(consumer, how, [*sequences, stray], wait)


def begin_a_backlog(client, random):
    """In a queue of its own, since the others seldom have more than their consumers take."""
    name, model = "backlog", client.model
    declare = DeclareQueue(topology_pb2.Queue(name=name))
    client.ask(declare, model.declare_queue, name, {}, view=lambda _: None)
    count = 16 - len(model.queues.get(name, ()))
    pattern = draws.some_message(random)._replace(exchange="", key=name, ttl=None)
    messages = [pattern._replace(body=b"%07d " % next(client.numbers)) for _ in range(count)]
    if messages:
        command = Publish(list(map(client.encode, messages)), BODY_LIMIT, atomic=False)
        client.ask(command, model.passes.publish, messages, False, view=confirmation)
    client.subscribe(name, random.choice((1, 2, 3)))


def work(client, random):
    """The consumers settle in ways that need no sync. Now and then one leaves, which does."""
    for consumer in client.model.consumers:
        if held := consumer.held[: random.randint(0, 3)]:
            client.settle(consumer, random.choice(("ack", "ack", "ack", "requeue")), held)
    if random.random() < 0.1:
        unsubscribe(client, random)


def pull(client, random):
    def view(pulled):
        return client.decode(pulled.frame), pulled.lease, pulled.until

    arguments = random.choice(QUEUES), random.choice((1, 3, 10)), random.choice(SPANS)
    client.ask(Pull(*arguments), client.model.pull, *arguments, view=view)


def settle_lease(client, random):
    name = random.choice(QUEUES)
    leases = client.model.queues[name].leases if name in client.model.queues else {}
    # The next number may be that of a pull in this turn.
    number = random.choice([*leases, *leases, client.model.last_lease + random.randint(0, 1)])
    end = client.model.passes.next_sequence
    pool = sorted(leases[number].held) if number in leases else range(max(1, end - 10), end + 10)
    hows = random.sample(list(SETTLEMENTS), random.randint(1, 3))
    named = {how: random.sample(pool, random.randint(1, len(pool))) for how in hows}
    wait = random.choice((0, 0, 0, *SPANS))
    command = SettlePulled(name, number, {SETTLEMENTS[how]: named[how] for how in hows}, wait)
    client.ask(command, client.model.settle_lease, name, number, named, wait)


def peek(client, random):
    arguments = random.choice(QUEUES), 10, random.choice((0, draws.some_recent(client, random)))
    client.ask(Peek(*arguments), client.model.peek, *arguments, view=client.decode)


def list_delays(client, random):
    exchange, due, sequence = draws.some_held(client, random)
    after = random.choice(((0, 0), (due, sequence)))

    def command(vhost):
        delayed_batches.require_delayed(vhost.state, exchange)
        return list(soonest(vhost.turn, exchange, after))

    client.ask(Run(command), client.model.list_delays, exchange, after)


def cancel_delays(client, random):
    exchange, _, sequence = draws.some_held(client, random)
    which = random.choice((None, None, sequence, sequence, sequence, *IDS[1:]))
    command = CancelDelayed(exchange, which)
    client.ask(command, client.model.cancel_delays, exchange, which)


def reschedule(client, random):
    exchange, due, sequence = draws.some_held(client, random)
    which = random.choice((sequence, sequence, *IDS[1:]))
    when = random.choice(((due, False), (due + 1, False), (random.choice((0, *SPANS)), True)))
    command = RescheduleDelayed(exchange, which, *when)
    client.ask(command, client.model.reschedule, exchange, which, *when)


def replay(client, random):
    stored = client.model.passes.stored
    if _is_deep(client) or not stored:
        return
    sources = []
    for sequence in random.choices(list(stored)[-random.choice((10, 100)) :], k=3):
        exchange = random.choice((stored[sequence][0].message.exchange, random.choice(EXCHANGES)))
        sources.append(Source(sequence, exchange, after_delay=random.random() < 0.5))
    to_queue, dry_run = random.choice(("", random.choice(QUEUES))), random.random() < 0.2

    def rehearse(vhost):
        return ReplayMessages(sources, to_queue, dry_run=True).execute(vhost).event

    arguments = sources, to_queue, dry_run
    command = ReplayMessages(*arguments)
    client.ask(
        command, client.model.passes.replay, *arguments, view=confirmation, rehearse=rehearse
    )


def redrive(client, random):
    def view(done):
        return done.moved, done.skipped, done.next_start

    dead = [
        (name, sequence - random.randint(0, 1))
        for name, queue in client.model.queues.items()
        for sequence, delivery in queue.ready.items()
        if "x-death" in delivery.message.headers
    ]
    name, start = random.choice((*dead, (random.choice(QUEUES), draws.some_recent(client, random))))
    arguments = name, start, start + 40, random.choice((1, 3, 40)), random.random() < 0.2
    client.ask(Redrive(*arguments), client.model.passes.redrive, *arguments, view=view)


def explain_route(client, random):
    message = draws.some_message(random)
    encoded = client.encode(message)
    command = ExplainRoute(Message.FromString(encoded), BODY_LIMIT)

    def view(told):
        return set(told.queues), {step.exchange for step in told.steps if step.held}

    def rehearse(vhost):
        unbounded = SimpleNamespace(take=lambda queues, message: None)
        return _decided(vhost, [encoded], unbounded, lambda key: None)

    client.ask(command, client.model.passes.explain, message, view=view, rehearse=rehearse)


def stall_or_resume(client, random):
    if consumers := client.model.consumers:
        chosen = random.choice(consumers)
        for consumer in client.model.queues[chosen.queue].consumers:
            consumer.stalled = consumer is chosen and not consumer.stalled


WEIGHTS = {
    declare_exchange: 6,
    delete_exchange: 1,
    declare_queue: 6,
    purge_queue: 0.7,
    delete_queue: 1,
    bind: 12,
    unbind: 3,
    publish: 25,
    subscribe: 7,
    unsubscribe: 3,
    settle: 30,
    stall_or_resume: 3,
    pull: 8,
    settle_lease: 8,
    peek: 3,
    list_delays: 2,
    cancel_delays: 4,
    reschedule: 3,
    replay: 3,
    redrive: 4,
    explain_route: 2,
}
# So that a short run does not spend its steps on an empty virtual host.
OPENING = [declare_queue] * 6 + [declare_exchange] * 8 + [bind] * 20 + [subscribe] * 3


def _decided(vhost, encoded, capacity, seen):
    """The event of a publish, which is not emitted."""
    batch = vhost.finish_now(check_in_steps(encoded, BODY_LIMIT))
    list(publishing.route_in_steps(vhost.state, [batch]))
    return publishing.publish(vhost.state, batch, vhost.turn.now, capacity, seen).event


def _encoded(binding):
    kind, name = binding.destination
    return wire.binding(binding.source, binding.key, binding.arguments, **{kind: name})


def _is_deep(client):
    """Every step costs as much as the backlog is deep."""
    return (
        sum(map(len, client.model.queues.values())) > 500 or len(client.model.passes.delays) > 300
    )
