"""Plans an import into one virtual host, by running the daemon's own checks on a scratch state."""

from collections import Counter
from collections.abc import Callable, Mapping, MutableMapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from exchanged.client._values import write_table
from exchanged.definitions import arguments
from exchanged.definitions.contents import Contents
from exchanged.definitions.document import Path, show_path
from exchanged.definitions.findings import Effect, Findings
from exchanged.definitions.hosts import Host
from exchanged.definitions.policies import QUEUE_TYPES, Policies
from exchanged.definitions.reading import Entry, nearest
from exchanged.engine.sessions import GENERATED
from exchanged.errors import Reason, Refused, quote
from exchanged.routing.exchange import ALTERNATE, TYPES
from exchanged.state import topology
from exchanged.state.vhost import BUILT_IN, DEFAULT_EXCHANGE, State
from exchanged.v1.event_pb2 import Event
from exchanged.v1.message_pb2 import Value
from exchanged.v1.topology_pb2 import Binding, Exchange, Queue

_T = TypeVar("_T", Exchange, Queue, Binding)

_declare_exchange = partial(topology.declare_exchange, keep_unknown=True)
_declare_queue = partial(topology.declare_queue, keep_unknown=True)

_RESERVED, _RABBITMQS_OWN = "amq.", "amq.rabbitmq."
_RESERVED_REMARK = f'names that start with "{_RESERVED}", which are reserved; choose others'
_KEY_AT_FAULT = {
    Reason.UNKNOWN_EXCHANGE_TYPE: "type",
    Reason.RESERVED_NAME: "name",
    Reason.INVALID_ARGUMENT: "arguments",
    Reason.TABLE_TOO_LARGE: "arguments",
    Reason.TABLE_TOO_DEEP: "arguments",
}
_WHY_MISSING = {
    "queue": "RabbitMQ exports the bindings of exclusive queues, but not the queues",
    "exchange": "rabbitmqctl leaves out internal exchanges, which the management API exports",
}


@dataclass
class Plan:
    vhost: str
    is_new: bool
    additions: Contents = field(default_factory=Contents)
    # Counts, by kind, the entries that already exist in the daemon.
    unchanged: Counter[str] = field(default_factory=Counter)
    # The exchanges for which the order of bindings matters.
    hashing: set[str] = field(default_factory=set)


def plan(host: Host, existing: Contents | None, skip_dangling: bool, findings: Findings) -> Plan:
    """Plans one virtual host. `existing` is None if the daemon does not have it yet."""
    if existing is None and not host.may_be_created:
        findings.mistake(
            (*host.entries[0].path, "vhost"),
            f'virtual host {quote(host.name)} is neither under "vhosts" nor in the daemon',
        )
    planner = _Planner(host, existing, skip_dangling, findings)
    for kind, take in (
        ("exchange", planner.exchange),
        ("queue", planner.queue),
        ("binding", planner.binding),
    ):
        for entry in host.sound(kind):
            take(entry)
    planner.note_lost_targets()
    planner.policies.note_the_rest(host.name)
    for entry in host.sound("parameter"):
        findings.note(Effect.LEFT_OUT, f"{quote(entry['component'], 60)} parameters", entry.subject)
    return planner.plan


class _Planner:
    def __init__(
        self, host: Host, existing: Contents | None, skip_dangling: bool, findings: Findings
    ) -> None:
        self.plan = Plan(host.name, is_new=existing is None)
        self.policies = Policies(host.sound("policy", "operator policy"), findings)
        self._state = _state_of(host.name, existing or Contents())
        self._skip_dangling = skip_dangling
        self._findings = findings
        # These three are keyed by (kind, name).
        self._mentioned = {(e.kind, e.fields["name"]) for e in host.entries if "name" in e.fields}
        self._declared_at: dict[tuple[str, str], Path] = {}
        self._left_out: set[tuple[str, str]] = set()
        # Each alternate or dead-letter target, with its entry and a description of the messages.
        self._targets: list[tuple[Entry, tuple[str, str], str]] = []
        self._weights: dict[tuple[str, tuple[str, str]], str] = {}
        self._default_queue_type = "classic"
        for entry in host.sound("vhost"):
            given = entry["default_queue_type"] or entry["metadata"].get("default_queue_type")
            self._default_queue_type = given if given in QUEUE_TYPES else "classic"

    def exchange(self, entry: Entry) -> None:
        name, given = entry["name"], entry["arguments"]
        type = arguments.matching_type(entry["type"], given)
        if name in BUILT_IN:
            self._built_in(entry)
        elif name.startswith(_RABBITMQS_OWN):
            self._leave_out(entry, "RabbitMQ's own exchanges")
        elif name.startswith(_RESERVED):
            self._leave_out(entry, _RESERVED_REMARK)
        elif type.startswith("x-") and not nearest(type, TYPES):
            self._leave_out(entry, f"exchanges of the type {quote(type)}, which exchanged lacks")
        elif type == arguments.HASH and "hash-property" in given:
            self._leave_out(entry, "exchanges with hash-property; use hash-header in its place")
        else:
            wanted = Exchange(
                name=name,
                type=entry["type"],
                transient=not entry["durable"],
                auto_delete=entry["auto_delete"],
                internal=entry["internal"],
            )
            given = self.policies.fold(entry, "exchange")
            given = arguments.for_exchange(entry, given, self._findings)
            if isinstance(alternate := given.get(ALTERNATE), str):
                self._targets.append((entry, ("exchange", alternate), "unrouted messages"))
            if self._fill(wanted.arguments, given, entry):
                self._try(_declare_exchange, wanted, entry, self.plan.additions.exchanges)

    def queue(self, entry: Entry) -> None:
        if entry["name"].startswith(GENERATED):
            self._leave_out(entry, "queues that a broker named for one of its clients")
            return
        if entry["name"].startswith(_RESERVED):
            self._leave_out(entry, _RESERVED_REMARK)
            return
        type = self._queue_type(entry)
        given = arguments.for_queue(entry, type, self.policies.fold(entry, type), self._findings)
        faults = list(arguments.queue_faults(given))
        for name, message in faults:
            self._findings.mistake((*entry.path, "arguments", name), message)
        wanted = Queue(
            name=entry["name"], transient=not entry["durable"], auto_delete=entry["auto_delete"]
        )
        if not faults and self._fill(wanted.arguments, given, entry):
            self._try(_declare_queue, wanted, entry, self.plan.additions.queues)
            if target := arguments.dead_letter_target(given):
                self._targets.append((entry, target, "dead letters"))

    def binding(self, entry: Entry) -> None:
        kind, name, key = entry["destination_type"], entry["destination"], entry["routing_key"]
        if kind not in ("queue", "exchange"):
            self._findings.mistake(
                (*entry.path, "destination_type"), "it must be queue or exchange"
            )
            return
        if (entry["source"], kind, key) == (DEFAULT_EXCHANGE, "queue", name):
            return
        ends = {"source": ("exchange", entry["source"]), "destination": (kind, name)}
        if ("exchange", DEFAULT_EXCHANGE) in ends.values():
            remark = "bindings of the default exchange, which routes only by a queue's name"
            self._findings.note(Effect.LEFT_OUT, remark, entry.subject)
            return
        if [role for role, end in ends.items() if not self._has(end, entry, role)]:
            return
        wanted = Binding(source=entry["source"], key=key, **{kind: name})
        if self._fill(wanted.arguments, entry["arguments"], entry):
            self._try(topology.bind, wanted, entry, self.plan.additions.bindings)
            self._note_differences(entry)

    def note_lost_targets(self) -> None:
        for entry, target, messages in self._targets:
            if self._is_left_out(target) and not self._exists(target):
                kind, name = target
                remark = f"its {messages} go to {kind} {quote(name)}, which is left out"
                self._findings.note(Effect.DIFFERS, f"{remark}, so they are dropped", entry.subject)

    def _built_in(self, entry: Entry) -> None:
        """Like RabbitMQ, ignores settings for a built-in exchange. Its bindings are imported."""
        settings = [entry[key] for key in ("type", "durable", "auto_delete", "internal")]
        if settings == [BUILT_IN[entry["name"]], True, False, False] and not entry["arguments"]:
            self.plan.unchanged[entry.kind] += 1
        else:
            remark = "other settings for built-in exchanges, which stay as they are"
            self._findings.note(Effect.LEFT_OUT, remark, entry.subject)

    def _queue_type(self, entry: Entry) -> str:
        """The type decides which policies apply, so a misspelt one gets a note."""
        given = entry["arguments"].get("x-queue-type") or entry["type"]
        # RabbitMQ writes "undefined" where no type was set.
        if not given or given == "undefined":
            return self._default_queue_type
        if given in QUEUE_TYPES:
            return str(given)
        remark = (
            f"the queue type {quote(str(given), 60)} is none of {', '.join(QUEUE_TYPES)}, "
            "so policies apply as to a classic queue"
        )
        self._findings.note(Effect.DIFFERS, remark, entry.subject)
        return "classic"

    def _exists(self, end: tuple[str, str]) -> bool:
        kind, name = end
        return name in (self._state.queues if kind == "queue" else self._state.exchanges)

    def _is_left_out(self, end: tuple[str, str]) -> bool:
        return end in self._left_out or end[1].startswith((GENERATED, _RABBITMQS_OWN))

    def _has(self, end: tuple[str, str], binding: Entry, role: str) -> bool:
        kind, name = end
        if self._exists(end):
            return True
        if self._is_left_out(end):
            self._findings.note(Effect.LEFT_OUT, "bindings of what is left out", binding.subject)
        elif end in self._mentioned:
            pass  # Its own mistake is already reported.
        elif self._skip_dangling:
            self._findings.note(Effect.LEFT_OUT, "bindings with a missing end", binding.subject)
        else:
            self._findings.mistake(
                (*binding.path, role),
                f"{kind} {quote(name)} is neither in the file nor in virtual host "
                f"{quote(self.plan.vhost)} ({_WHY_MISSING[kind]}); add it, or leave such bindings "
                "out with --skip-dangling",
            )
        return False

    def _note_differences(self, entry: Entry) -> None:
        source, key = self._state.exchanges[entry["source"]].declaration, entry["routing_key"]
        given = {name: value.string_value for name, value in source.arguments.items()}
        type = arguments.matching_type(source.type, given)
        remarks = list(arguments.binding_differences(type, key, entry["arguments"]))
        if type == "headers" and "undefined" in entry["arguments"].values():
            remarks.append(
                'RabbitMQ exports an empty value as "undefined"; if it was one, put null'
            )
        if type == arguments.HASH:
            self.plan.hashing.add(source.name)
            pair = source.name, (entry["destination_type"], entry["destination"])
            if self._weights.setdefault(pair, key) != key:
                remarks.append(
                    "only the first weight of a destination counts, and these come later"
                )
        for remark in remarks:
            self._findings.note(Effect.DIFFERS, remark, entry.subject)

    def _leave_out(self, entry: Entry, remark: str) -> None:
        self._left_out.add((entry.kind, entry["name"]))
        self._findings.note(Effect.LEFT_OUT, remark, entry.subject)

    def _fill(
        self, target: MutableMapping[str, Value], given: Mapping[str, Any], entry: Entry
    ) -> bool:
        try:
            write_table(target, given, "arguments")
        except ValueError as error:
            self._findings.mistake((*entry.path, "arguments"), str(error))
            return False
        return True

    def _try(
        self,
        decide: Callable[[State, _T], Event | None],
        wanted: _T,
        entry: Entry,
        additions: list[_T],
    ) -> None:
        identity = entry.kind, entry.fields.get("name", "")
        try:
            event = decide(self._state, wanted)
        except Refused as refusal:
            key, message = _KEY_AT_FAULT.get(refusal.reason), refusal.detail
            if refusal.reason in (Reason.EXCHANGE_MISMATCH, Reason.QUEUE_MISMATCH):
                earlier = self._declared_at.get(identity)
                rival = show_path(earlier) if earlier else "the daemon"
                message = f"it differs from {rival}: {message}"
            self._findings.mistake((*entry.path, key) if key else entry.path, message)
            return
        if event:
            self._state.apply(event)
            self._declared_at[identity] = entry.path
            additions.append(wanted)
        else:
            self.plan.unchanged[entry.kind] += 1


def _state_of(vhost: str, contents: Contents) -> State:
    state = State(vhost)
    for exchange in contents.exchanges:
        state.apply(Event(exchange_declared=exchange))
    for queue in contents.queues:
        state.apply(Event(queue_declared=queue))
    for binding in contents.bindings:
        state.apply(Event(bound=binding))
    return state
