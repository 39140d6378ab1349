"""What a turn hands to the store."""

from collections.abc import Callable
from dataclasses import dataclass, field

from exchanged.log.block import Block
from exchanged.log.deadlines import Deadline
from exchanged.log.tables import Tables
from exchanged.state.events import routing_of
from exchanged.v1.event_pb2 import Event, Record


@dataclass(slots=True)
class Commit:
    """It is stored whole or not at all. If it has no events, no record is added to the log."""

    record: Record
    position: int = 0
    next_sequence: int = 0
    blocks: list[Block] = field(default_factory=list)
    # A step of a snapshot or a compaction.
    housekeeping: Callable[[Tables], None] | None = None
    met_deadlines: list[bytes] = field(default_factory=list)
    # Those that take the place of a met one.
    new_deadlines: list[Deadline] = field(default_factory=list)
    # The events that change an index.
    indexed: list[Event] = field(default_factory=list)
    # The bytes of the record and the blocks.
    size: int = 0
    # Whether it, and every commit before it, must be safe from a power cut before it is answered.
    needs_sync: bool = True
    is_checkpoint: bool = False

    @property
    def fits_a_frame(self) -> bool:
        """Whether it only appends a record and blocks, so that the journal can take it."""
        return not (self.indexed or self.housekeeping or self.met_deadlines or self.is_checkpoint)


def is_indexed(event: Event) -> bool:
    """Whether it changes the index of delays, of deadlines or of idempotency keys."""
    if routed := routing_of(event):
        return bool(routed.held or routed.expiries or routed.keys) or event.HasField("released")
    return bool(event.settled.until) or event.HasField("reheld")
