"""What a door can ask of a virtual host. Each function makes a command for `Driver.submit`."""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import TypeVar

from exchanged.engine import removal
from exchanged.engine.consumers import check_exclusive
from exchanged.engine.sessions import Session
from exchanged.engine.subscription import Subscription
from exchanged.engine.turn import Turn
from exchanged.engine.virtual_host import VirtualHost
from exchanged.errors import Reason, Refused, quote
from exchanged.log import entries
from exchanged.log.block import Kind
from exchanged.state import publishing, routed_batch, runs, topology
from exchanged.state.batch import Batch
from exchanged.state.queue_settings import settings_of
from exchanged.state.vhost import BUILT_IN, State
from exchanged.v1 import topology_pb2
from exchanged.v1.event_pb2 import Event

T = TypeVar("T")
Steps = Generator[None, None, T]
Run = Callable[[VirtualHost, Turn], T | Steps[T]]


def change(decide: Callable[[State], Event | None]) -> Run[None]:
    """For the changes of topology that have nothing to report."""
    return lambda vhost, turn: turn.emit(_within_limits(vhost, decide(turn.state)))


def _within_limits(vhost: VirtualHost, event: Event | None, adding: int = 1) -> Event | None:
    """What exists can always be declared again, also after a limit was lowered."""
    state, config = vhost.state, vhost.config
    match event and event.WhichOneof("kind"):
        case "exchange_declared":
            what, count = "exchanges", len(state.exchanges) - len(BUILT_IN)
            most, reason = config.max_exchanges, Reason.TOO_MANY_EXCHANGES
        case "queue_declared":
            what, count = "queues", len(state.queues)
            most, reason = config.max_queues, Reason.TOO_MANY_QUEUES
        case "bound":
            what, count = "bindings", state.binding_count
            most, reason = config.max_bindings, Reason.TOO_MANY_BINDINGS
        case _:
            return event
    if count + adding > most:
        raise Refused(
            reason,
            f"virtual host {quote(state.name)} has {count} {what}, and the limit is {most}; delete "
            f"some, or raise the daemon's --max-{what}",
        )
    return event


def declare_queue(
    wanted: topology_pb2.Queue,
    keep_unknown: bool = False,
    our_name: bool = False,
    session: Session | None = None,
) -> Run[None]:
    def run(vhost: VirtualHost, turn: Turn) -> None:
        vhost.sessions.check(wanted.name, session)
        if wanted.exclusive and not session:
            raise Refused(
                Reason.INVALID_ARGUMENT,
                f"queue {quote(wanted.name)} is exclusive, but a call cannot own it; declare it "
                "with the own_queue of a subscription",
            )
        event = topology.declare_queue(turn.state, wanted, keep_unknown, our_name)
        turn.emit(_within_limits(vhost, event))
        if wanted.exclusive and session:
            vhost.sessions.own(session, wanted.name)
        turn.used[wanted.name] = None

    return run


def unbind(unwanted: topology_pb2.Binding) -> Run[None]:
    return lambda vhost, turn: removal.remove(turn, topology.unbind(turn.state, unwanted))


def delete_exchange(name: str, if_unused: bool) -> Run[int]:
    def run(vhost: VirtualHost, turn: Turn) -> int:
        dropped = turn.state.held.get(name, 0)
        removal.remove(turn, topology.delete_exchange(turn.state, name, if_unused))
        return dropped

    return run


def purge_queue(name: str) -> Run[int]:
    def run(vhost: VirtualHost, turn: Turn) -> Steps[int]:
        yield from vhost.dead_letters_sent(name)
        queue = (turn := vhost.turn).state.queue(name)
        dropped = queue.ready_count + len(queue.waiting)
        turn.emit(topology.purge_queue(turn.state, name))
        return dropped

    return run


def delete_queue(
    name: str, if_unused: bool, if_empty: bool
) -> Callable[[VirtualHost, Turn], Steps[int]]:
    def run(vhost: VirtualHost, turn: Turn) -> Steps[int]:
        yield from vhost.dead_letters_sent(name)
        dropped = len((turn := vhost.turn).state.queues.get(name, ()))
        consumers = vhost.consumers.count(name)
        if topology.delete_queue(turn.state, name, consumers, if_unused, if_empty):
            vhost.delete_queue(turn, name)
        return dropped

    return run


def publish(
    batch: Batch, all_or_nothing: bool, halt: bool = False
) -> Callable[[VirtualHost, Turn], routed_batch.RoutedBatch]:
    def run(vhost: VirtualHost, turn: Turn) -> routed_batch.RoutedBatch:
        vhost.require_disk(len(batch.messages))
        decision = publishing.publish(
            turn.state, batch, turn.now, vhost.queue_room(), partial(vhost.seen, turn), halt
        )
        first, messages = decision.first_sequence, batch.messages
        if not messages:
            return decision
        sequences = [first, first + len(messages)]
        if refusals := decision.refusals:
            vhost.meters.count_refusals(refusals.values())
            if all_or_nothing:
                index = min(refusals)
                detail = f"message {index} was refused, so none was stored: {refusals[index]}"
                raise Refused(refusals[index].reason, detail)
        if unstored := decision.refusals.keys() | decision.duplicates.keys():
            sequences = runs.toggle(sequences, runs.of([first + index for index in unstored]))
            messages = [each for index, each in enumerate(messages) if index not in unstored]
        encoded = entries.encode(sequences, messages, turn.now)
        turn.emit(decision.event)
        turn.store(Kind.ENTRIES, sequences, encoded)
        turn.then(partial(vhost.meters.count_pass, decision))
        return decision

    return run


def subscribe(subscription: Subscription, session: Session | None = None) -> Run[None]:
    def run(vhost: VirtualHost, turn: Turn) -> None:
        vhost.sessions.check(subscription.queue, session)
        vhost.consumers.add(turn, subscription)

    return run


def subscribe_to_own(
    subscription: Subscription,
    session: Session,
    wanted: topology_pb2.Queue,
    our_name: bool,
    bindings: Sequence[topology_pb2.Binding] = (),
) -> Run[None]:
    """Declares an exclusive queue, binds it and subscribes; or does none of that."""

    def run(vhost: VirtualHost, turn: Turn) -> None:
        check_exclusive(subscription, settings_of(wanted))
        for each in bindings:
            if event := topology.bind(turn.state, each, to_be_declared=True):
                _within_limits(vhost, event, len(bindings))
        declare_queue(wanted, our_name=our_name, session=session)(vhost, turn)
        for each in bindings:
            turn.emit(topology.bind(turn.state, each))
        vhost.consumers.add(turn, subscription)

    return run


def stop_consuming(
    vhost: VirtualHost, subscriptions: Sequence[Subscription], let_go: bool
) -> Steps[None]:
    """An auto-delete queue goes with its last consumer, once its dead letters have left."""
    queues = vhost.state.queues
    stopped = [each for each in subscriptions if vhost.consumers.stop(vhost.turn, each, let_go)]
    for queue in [queues[each.queue] for each in stopped]:
        if queue.declaration.auto_delete:
            yield from vhost.dead_letters_sent(queue.name)
            if queues.get(queue.name) is queue and not vhost.consumers.count(queue.name):
                vhost.delete_queue(vhost.turn, queue.name)


def open_session(session: Session) -> Run[None]:
    return lambda vhost, turn: vhost.sessions.open(session)


def close_session(session: Session) -> Run[None]:
    def run(vhost: VirtualHost, turn: Turn) -> Steps[None]:
        for name in vhost.sessions.queues_of(session):
            yield from vhost.dead_letters_sent(name)
            if vhost.sessions.owner_of(name) is session:
                vhost.delete_queue(vhost.turn, name)
        vhost.sessions.close(session)

    return run


def unsubscribe(subscription: Subscription) -> Run[None]:
    """Answered once its settlements are on disk, and what it still held is back in the queue."""

    def run(vhost: VirtualHost, turn: Turn) -> Steps[None]:
        if subscription.ended:
            raise subscription.ended.fresh()
        return stop_consuming(vhost, [subscription], let_go=True)

    return run
