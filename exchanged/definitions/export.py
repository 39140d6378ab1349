"""Writes virtual hosts as RabbitMQ's definitions. The same contents give the same text."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

from exchanged.client import AsyncClient, PermissionDenied, Value
from exchanged.client._values import read_table
from exchanged.definitions import arguments
from exchanged.definitions.contents import Contents, destination_of
from exchanged.definitions.findings import Effect, Findings, Subject, name_binding
from exchanged.engine.sessions import GENERATED
from exchanged.errors import quote
from exchanged.routing import delayed
from exchanged.state.queue_settings import ARGUMENTS
from exchanged.v1.topology_pb2 import Binding, Exchange, Queue

_Item = dict[str, Any]

_PROBES = 5_000
_UNFIT = "JSON cannot hold arguments that are bytes, times or not finite"
_EXCLUSIVE = "exclusive queues and their bindings, which belong to a running client"
_GENERATED = "queues with generated names, which an import does not take, and their bindings"
_NEEDS = {
    delayed.TYPE: "RabbitMQ needs the plugin rabbitmq_delayed_message_exchange",
    arguments.HASH: "RabbitMQ needs the plugin rabbitmq_consistent_hash_exchange",
    "x-jms-topic": "RabbitMQ needs the plugin rabbitmq_jms_topic_exchange",
    "x-jms-queue": "RabbitMQ lacks the type x-jms-queue; direct routes alike",
}


class Export:
    def __init__(self) -> None:
        self.findings = Findings()
        self._sections: dict[str, list[_Item]] = {
            name: [] for name in ("vhosts", "exchanges", "queues", "bindings")
        }

    async def add(self, vhost: str, contents: Contents, daemon: AsyncClient) -> None:
        contents = self._lasting(vhost, contents)
        self._sections["vhosts"].append({"name": vhost})
        self._sections["exchanges"] += [self._exchange(vhost, e) for e in contents.exchanges]
        self._sections["queues"] += [self._queue(vhost, queue) for queue in contents.queues]
        types = {
            each.name: arguments.matching_type(each.type, read_table(each.arguments))
            for each in contents.exchanges
        } | {"amq.headers": "headers", "amq.match": "headers"}
        counting = await self._weights_that_count(vhost, contents, types, daemon)
        items = [
            self._binding(vhost, each, types.get(each.source, "")) for each in contents.bindings
        ]

        def order(item: _Item) -> tuple[object, ...]:
            ends = item["source"], (item["destination_type"], item["destination"])
            key = item["routing_key"]
            return ends, key != counting.get(ends), key, json.dumps(item["arguments"])

        self._sections["bindings"] += sorted(filter(None, items), key=order)

    def lines(self) -> list[str]:
        """Puts one entry on each line, for diff and grep, in ASCII so that no encoding harms it."""
        lines = ["{"]
        for name, items in self._sections.items():
            lines.append(f'  "{name}": [')
            lines += [f"    {json.dumps(item)}," for item in items]
            lines[-1] = lines[-1].removesuffix(",")
            lines.append("  ],")
        return [*lines[:-1], "  ]", "}"]

    def _lasting(self, vhost: str, contents: Contents) -> Contents:
        """Leaves out the queues that an import could not create, and their bindings."""
        left_out = set()
        for queue in contents.queues:
            if queue.exclusive or queue.name.startswith(GENERATED):
                left_out.add(("queue", queue.name))
                remark = _EXCLUSIVE if queue.exclusive else _GENERATED
                subject = Subject(f"queue {quote(queue.name)}", vhost)
                self.findings.note(Effect.LEFT_OUT, remark, subject)
        return Contents(
            contents.exchanges,
            [each for each in contents.queues if ("queue", each.name) not in left_out],
            [each for each in contents.bindings if destination_of(each) not in left_out],
        )

    def _exchange(self, vhost: str, exchange: Exchange) -> _Item:
        subject = Subject(f"exchange {quote(exchange.name)}", vhost)
        given = self._as_json(read_table(exchange.arguments), subject)
        for type in dict.fromkeys([exchange.type, arguments.matching_type(exchange.type, given)]):
            if type in _NEEDS:
                self.findings.note(Effect.DIFFERS, _NEEDS[type], subject)
        return _declared(vhost, exchange, given, type=exchange.type, internal=exchange.internal)

    def _queue(self, vhost: str, queue: Queue) -> _Item:
        subject = Subject(f"queue {quote(queue.name)}", vhost)
        # The daemon accepts 5.0 as 5, but RabbitMQ refuses it.
        given = {
            name: int(value) if isinstance(value, float) and name in ARGUMENTS else value
            for name, value in self._as_json(read_table(queue.arguments), subject).items()
        }
        if "x-delivery-limit" in given:
            given["x-queue-type"] = "quorum"
            remark = "written as quorum queues, since only those take x-delivery-limit in RabbitMQ"
            self.findings.note(Effect.DIFFERS, remark, subject)
            if queue.transient or queue.auto_delete:
                remark = "RabbitMQ refuses a quorum queue that is transient or auto-delete"
                self.findings.note(Effect.DIFFERS, remark, subject)
        elif given.get("x-queue-type") == "quorum":
            self.findings.note(Effect.DIFFERS, arguments.NO_DEFAULT_LIMIT, subject)
        return _declared(vhost, queue, given)

    def _as_json(self, given: Mapping[str, Value], subject: Subject) -> dict[str, Value]:
        """Drops values that JSON cannot hold. Only unknown, ineffective arguments can have them."""
        if not _fits_json(given):
            self.findings.note(Effect.LEFT_OUT, _UNFIT, subject)
        return {name: value for name, value in given.items() if _fits_json(value)}

    def _binding(self, vhost: str, binding: Binding, type: str) -> _Item | None:
        (kind, name), given = destination_of(binding), read_table(binding.arguments)

        def note(effect: Effect, remark: str) -> None:
            subject = Subject(name_binding(binding.source, kind, name, binding.key), vhost)
            self.findings.note(effect, remark, subject)

        if not _fits_json(given):
            note(Effect.LEFT_OUT, _UNFIT)
            return None
        for remark in arguments.binding_differences(type, binding.key, given):
            note(Effect.DIFFERS, remark)
        if None in given.values():
            note(Effect.DIFFERS, "an empty value is written as null, which RabbitMQ refuses")
        return {
            "source": binding.source,
            "vhost": vhost,
            "destination": name,
            "destination_type": kind,
            "routing_key": binding.key,
            "arguments": given,
        }

    async def _weights_that_count(
        self, vhost: str, contents: Contents, types: Mapping[str, str], daemon: AsyncClient
    ) -> dict[tuple[str, tuple[str, str]], str]:
        """Finds the effective weight of each destination that a hash exchange binds more than once.

        The oldest binding sets the weight, so it must be exported first. Lists do not show a
        binding's age, but explaining a key that hashes to the destination shows the effective one.
        """
        hashed = (each for each in contents.bindings if types.get(each.source) == arguments.HASH)
        counts = Counter((each.source, destination_of(each)) for each in hashed)
        weights: dict[tuple[str, tuple[str, str]], str] = {}
        for exchange in contents.exchanges if counts else ():
            doubtful = {ends for ends, n in counts.items() if n > 1 and ends[0] == exchange.name}
            header = read_table(exchange.arguments).get("hash-header")
            for probe in map(str, range(_PROBES)):
                if doubtful <= weights.keys():
                    break
                headers = {header: probe} if isinstance(header, str) else {}
                try:
                    route = await daemon.explain(exchange.name, probe, headers=headers)
                except PermissionDenied:
                    break
                for each in route.steps[0].matched:
                    end = ("queue", each.queue) if each.queue else ("exchange", each.exchange or "")
                    weights[exchange.name, end] = each.key
            if not doubtful <= weights.keys():
                remark = "a destination has several weights, and another may count after an import"
                subject = Subject(f"exchange {quote(exchange.name)}", vhost)
                self.findings.note(Effect.DIFFERS, remark, subject)
        return weights


def _fits_json(value: object) -> bool:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return False
    return True


def _declared(
    vhost: str, made: Exchange | Queue, given: Mapping[str, Value], **more: object
) -> _Item:
    flags = {"durable": not made.transient, "auto_delete": made.auto_delete}
    return {"name": made.name, "vhost": vhost, **more, **flags, "arguments": given}
