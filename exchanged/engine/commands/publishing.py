"""The command that publishes: it checks a batch, routes it, and stores it."""

from collections.abc import Callable, Sequence
from typing import Any, Self

from exchanged import limits
from exchanged.engine.commands import Command, Steps
from exchanged.engine.subscription import Settlement
from exchanged.engine.virtual_host import VirtualHost
from exchanged.errors import Refused
from exchanged.log import entries
from exchanged.log.block import Kind
from exchanged.state import publishing
from exchanged.state.batch import CHUNK_BYTES, Batch, check_in_steps, in_chunks
from exchanged.state.routed_batch import RoutedBatch

# What a message costs in memory and in time, beside its bytes.
MESSAGE_WEIGHT = 200
_BULK = 16
_MERGED_UP_TO = 256 * limits.KIB


class Publish(Command[RoutedBatch]):
    # Each is an encoded Message.
    messages: list[bytes]
    body_limit: int = limits.DEFAULT_BODY_BYTES
    # Refuses those of the messages at these indexes of a batch that the publisher may not send.
    authorize: Callable[[Batch, range], None] | None = None
    # One refusal refuses the whole command.
    atomic: bool = False
    # As on an AMQP channel: a refusal, except for a full queue, refuses all later messages too.
    halts: bool = False
    # They are made in the same commit, unless a refusal before them halts the command.
    settlements: Sequence[Settlement] = ()
    # The request that the messages came in, which saves encoding them as one again.
    frame: bytes | None = None

    @property
    def weight(self) -> int:
        return sum(map(len, self.messages)) + MESSAGE_WEIGHT * len(self.messages)

    @property
    def bulk(self) -> int:
        return len(self.messages) if len(self.messages) >= _BULK else 0

    @property
    def can_merge(self) -> bool:
        return not self.atomic and 0 < self.weight <= _MERGED_UP_TO

    def execute(self, vhost: VirtualHost) -> Steps[RoutedBatch]:
        vhost.require_disk(0 if self.halts else len(self.messages))
        batch = yield from self._check_and_route(vhost)
        if self.halts and batch.refusals:
            batch.halt(range(len(self.messages)))
        routed = _store(vhost, batch, self.atomic)
        self._settle(vhost, routed)
        return routed

    def _check_and_route(self, vhost: VirtualHost) -> Steps[Batch]:
        chunks, is_whole = [], self.weight <= CHUNK_BYTES
        for messages in (self.messages,) if is_whole else in_chunks(self.messages):
            frame = self.frame if is_whole else None
            chunks.append(chunk := (yield from check_in_steps(messages, self.body_limit, frame)))
            if self.authorize:
                self.authorize(chunk, range(len(messages)))
        yield from publishing.route_in_steps(vhost.state, chunks)
        return Batch.joined(chunks)

    @classmethod
    def execute_merged(cls, vhost: VirtualHost, commands: Sequence[Self]) -> list[Any] | None:
        """The small publishes of all clients are checked, routed and encoded as one batch."""
        messages, parts = list[bytes](), []
        for command in commands:
            parts.append((command, range(len(messages), len(messages) + len(command.messages))))
            messages += command.messages

        def check_and_route() -> Steps[Batch]:
            batch = yield from check_in_steps(messages, commands[0].body_limit)
            for command, indexes in parts:
                if command.authorize:
                    command.authorize(batch, indexes)
            yield from publishing.route_in_steps(vhost.state, [batch])
            return batch

        # Costly messages must wait alone, and not with everybody else's.
        if vhost.disk_is_low() or not (batch := vhost.finish_now(check_and_route())):
            return None
        for command, indexes in parts if batch.refusals else ():
            if command.halts:
                batch.halt(indexes)
        routed = _store(vhost, batch, atomic=False)
        results = [routed.part(indexes) for _, indexes in parts]
        for command, result in zip(commands, results, strict=True):
            command._settle(vhost, result)
        return results

    def _settle(self, vhost: VirtualHost, routed: RoutedBatch) -> None:
        if self.settlements:
            stored = routed.count_before_halt
            vhost.consumers.settle(each for each in self.settlements if each.after <= stored)
            vhost.consumers.record_settlements(vhost.turn)


class CheckPublish(Publish):
    """Raises the first refusal that these messages would meet now, apart from a full queue."""

    can_merge = False

    def execute(self, vhost: VirtualHost) -> Steps[Any]:
        if refusals := (yield from self._check_and_route(vhost)).refusals:
            raise refusals[min(refusals)]


def _store(vhost: VirtualHost, batch: Batch, atomic: bool) -> RoutedBatch:
    turn, capacity = vhost.turn, vhost.capacity() if vhost.state.rejecting else None
    routed = publishing.publish(vhost.state, batch, turn.now, capacity, vhost.seen_keys)
    if not batch.messages:
        return routed
    if refusals := routed.refusals:
        vhost.meters.refusals.update(each.reason for each in refusals.values())
        if atomic:
            why = refusals[index := min(refusals)]
            raise Refused(why.reason, f"message {index} was refused, so none was stored: {why}")
    sequences, messages = routed.stored(batch.messages)
    encoded = entries.encode(sequences, messages, turn.now)
    turn.emit_routed(routed)
    turn.store(Kind.ENTRIES, sequences, encoded)
    return routed
