"""Decides on changes to the topology.

Each function first checks for every reason to refuse the change, and then returns the event for it.
It returns None if there is nothing to change.
"""

from collections.abc import Collection, Iterator

from exchanged import limits
from exchanged.errors import Reason, Refused, quote
from exchanged.routing.exchange import arguments_of, check_declaration
from exchanged.routing.router import Arguments, Binding, Destination
from exchanged.routing.values import canonical_table, show
from exchanged.state.queue_settings import ARGUMENTS as QUEUE_ARGUMENTS
from exchanged.state.queue_settings import check_arguments, settings_of
from exchanged.state.vhost import BUILT_IN, DEFAULT_EXCHANGE, State
from exchanged.v1 import topology_pb2
from exchanged.v1.event_pb2 import Event

_Declared = topology_pb2.Exchange | topology_pb2.Queue


def declare_exchange(
    state: State, wanted: topology_pb2.Exchange, keep_unknown: bool = False
) -> Event | None:
    limits.check_name("the exchange name", wanted.name)
    check_declaration(wanted, keep_unknown)
    if wanted.name not in state.exchanges:
        _refuse_reserved("exchange", wanted.name)
        return Event(exchange_declared=wanted)
    existing = state.exchanges[wanted.name].declaration
    same_arguments = _agree(existing.arguments, wanted.arguments, arguments_of(existing))
    if existing.type != wanted.type or not same_arguments or flags(existing) != flags(wanted):
        raise Refused(
            Reason.EXCHANGE_MISMATCH,
            f"exchange {quote(wanted.name)} exists with {_settings(existing)}, and was declared "
            f"with {_settings(wanted)}; declare it as it is, or delete it first",
        )
    return None


def delete_exchange(state: State, name: str, if_unused: bool) -> Event | None:
    limits.check_name("the exchange name", name)
    if name in BUILT_IN:
        raise Refused(
            Reason.RESERVED_NAME, f"exchange {quote(name)} is built in and cannot be deleted"
        )
    if name not in state.exchanges:
        return None
    bindings, held = len(state.exchanges[name].bindings), state.held.get(name, 0)
    if if_unused and (bindings or held):
        raise Refused(
            Reason.EXCHANGE_IN_USE,
            f"exchange {quote(name)} is in use (bindings: {bindings}, delayed messages: {held}); "
            "to delete it all the same, leave out the condition",
        )
    return Event(exchange_deleted=name)


def declare_queue(
    state: State, wanted: topology_pb2.Queue, keep_unknown: bool = False, our_name: bool = False
) -> Event | None:
    """`our_name` says that the daemon has generated the name."""
    limits.check_name("the queue name", wanted.name)
    if not wanted.name:
        raise Refused(Reason.RESERVED_NAME, "a queue's name cannot be empty; give it one")
    if not our_name:
        _refuse_reserved("queue", wanted.name)
    check_arguments(wanted, keep_unknown)
    if wanted.name not in state.queues:
        return Event(queue_declared=wanted, queue_settings=settings_of(wanted).to_proto())
    existing = state.queues[wanted.name].declaration
    if existing.exclusive != wanted.exclusive:
        raise Refused(
            Reason.QUEUE_LOCKED,
            f"queue {quote(wanted.name)} exists and is {'not ' * wanted.exclusive}exclusive; "
            "declare it as it is, or choose another name",
        )
    compared = set(QUEUE_ARGUMENTS)
    if settings_of(existing).delivery_limit is settings_of(wanted).delivery_limit is None:
        compared.remove("x-delivery-limit")  # -1 is the same as leaving it out.
    same_arguments = _agree(existing.arguments, wanted.arguments, compared)
    if not same_arguments or flags(existing) != flags(wanted):
        raise Refused(
            Reason.QUEUE_MISMATCH,
            f"queue {quote(wanted.name)} exists with {_arguments(existing)}, and was "
            f"declared with {_arguments(wanted)}; declare it as it is, or delete it first",
        )
    return None


def purge_queue(state: State, name: str) -> Event | None:
    return Event(queue_purged=name) if state.queue(name).idle_count else None


def delete_queue(
    state: State, name: str, consumers: int, if_unused: bool, if_empty: bool
) -> Event | None:
    limits.check_name("the queue name", name)
    if name not in state.queues:
        return None
    if if_unused and consumers:
        raise Refused(
            Reason.QUEUE_IN_USE,
            f"queue {quote(name)} is in use (consumers: {consumers}); stop them first, or leave "
            "out the condition",
        )
    if if_empty and (messages := len(state.queues[name])):
        raise Refused(
            Reason.QUEUE_NOT_EMPTY,
            f"queue {quote(name)} is not empty (messages: {messages}); consume them first, or "
            "leave out the condition",
        )
    return Event(queue_deleted=name)


def bind(state: State, wanted: topology_pb2.Binding, to_be_declared: bool = False) -> Event | None:
    """`to_be_declared` says that the queue need not exist yet."""
    binding = _checked(wanted)
    source = state.exchange(binding.source)
    if binding.destination.kind == "exchange":
        state.exchange(binding.destination.name)
    elif not to_be_declared:
        state.queue(binding.destination.name)
    source.router.check(binding)
    return None if binding in source.bindings else Event(bound=wanted)


def unbind(state: State, unwanted: topology_pb2.Binding) -> Event | None:
    binding = _checked(unwanted)
    source = state.exchanges.get(binding.source)
    return Event(unbound=unwanted) if source and binding in source.bindings else None


def with_auto_deletes(state: State, event: Event | None) -> Iterator[Event]:
    """Yields an unbind or delete event, followed by a delete event for each auto-delete exchange
    that loses its last binding as a result.

    The caller must apply each event before it requests the next.
    """
    sources: list[str] = []
    while event:
        sources += _sources_unbound_by(state, event)
        yield event
        event = None
        while sources and not event:
            source = state.exchanges.get(sources.pop())
            if source and source.declaration.auto_delete and not source.bindings:
                event = Event(exchange_deleted=source.name)


def _sources_unbound_by(state: State, event: Event) -> list[str]:
    if event.HasField("unbound"):
        return [event.unbound.source]
    gone = Destination("exchange", event.exchange_deleted)
    if event.HasField("queue_deleted"):
        gone = Destination("queue", event.queue_deleted)
    return list(dict.fromkeys(binding.source for binding in state.bindings_to(gone)))


def flags(declared: _Declared) -> list[str]:
    names = ("transient", "auto_delete", "internal", "exclusive")
    return [name.replace("_", "-") for name in names if getattr(declared, name, False)]


def _agree(ours: Arguments, theirs: Arguments, known: Collection[str]) -> bool:
    """Compares only the known arguments, because the others have no effect."""
    tables = [{name: each[name] for name in known if name in each} for each in (ours, theirs)]
    return canonical_table(tables[0]) == canonical_table(tables[1])


def _checked(proto: topology_pb2.Binding) -> Binding:
    limits.check_name("the exchange name", proto.source)
    limits.check_name("the binding key", proto.key)
    limits.check_table("arguments", proto.arguments)
    binding = Binding.from_proto(proto)
    limits.check_name(f"the {binding.destination.kind} name", binding.destination.name)
    if binding.source == DEFAULT_EXCHANGE or binding.destination == ("exchange", DEFAULT_EXCHANGE):
        raise Refused(
            Reason.INVALID_BINDING,
            'the default exchange "" has each queue bound by its name and takes no other binding; '
            "use a named exchange, such as amq.direct",
        )
    return binding


def _refuse_reserved(kind: str, name: str) -> None:
    if name.startswith("amq."):
        raise Refused(
            Reason.RESERVED_NAME,
            f'{kind} {quote(name)}: names that start with "amq." are reserved; choose another',
        )


def _settings(exchange: topology_pb2.Exchange) -> str:
    return f"type {exchange.type} and {_arguments(exchange)}"


def _arguments(declared: _Declared) -> str:
    arguments = declared.arguments
    text = ", ".join(f"{name}={show(arguments[name])}" for name in sorted(arguments))
    return (text or "no arguments") + "".join(f", {flag}" for flag in flags(declared))
