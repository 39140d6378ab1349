"""What is in a virtual host, or is to be added to one."""

from dataclasses import dataclass, field

from exchanged.v1.topology_pb2 import Binding, Exchange, Queue


@dataclass
class Contents:
    exchanges: list[Exchange] = field(default_factory=list)
    queues: list[Queue] = field(default_factory=list)
    bindings: list[Binding] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.exchanges) + len(self.queues) + len(self.bindings)


def destination_of(binding: Binding) -> tuple[str, str]:
    """Returns the destination's kind ("queue" or "exchange") and its name."""
    return ("queue", binding.queue) if binding.HasField("queue") else ("exchange", binding.exchange)
