"""The table of workloads. Each is a row of the report."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Workload:
    """Goes to the load program as it is: `workload` in load/main.go has the same fields."""

    name: str
    body_bytes: int = 256
    routing_keys: int = 1000
    in_flight: int = 2000
    """The most messages that are published and not yet confirmed."""
    prefetch: int = 2000
    batch: int = 200
    """Messages to one write of the publisher, and deliveries to one acknowledgement."""

    def __post_init__(self) -> None:
        if self.batch > min(self.in_flight, self.prefetch):
            raise ValueError(f"{self.name}: a batch beyond in_flight or prefetch would never fill")


WORKLOADS = (Workload("topic, one queue"),)
