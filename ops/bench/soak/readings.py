"""What is read from the daemon and the machine as the seconds pass."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from ops.bench import machine
from ops.bench.scale.footprint import Heap, disk_bytes
from ops.bench.servers import Server
from ops.bench.soak.drift import Probe, probe

_PROBE_SECONDS = 3


@dataclass(frozen=True)
class Reading:
    """Counts and processor time are totals so far. Sizes are in bytes."""

    delivered: int
    cpu_seconds: float
    heap: int
    store: int
    snapshots: int
    compactions: int
    probe: Probe | None


class Watch:
    def __init__(self, server: Server, directory: Path, span_seconds: int) -> None:
        """Any `span_seconds` readings in a row have a probe among them."""
        self._server = server
        self._directory = directory
        self._heap = Heap(server)
        self._probe_seconds = min(_PROBE_SECONDS, span_seconds)

    def read(self, second: int, delivered: int) -> Reading:
        # First, so that it is of the same moment as `delivered`.
        cpu_seconds = machine.cpu_seconds(self._server.group)
        metrics = _scrape(self._server)
        due = second % self._probe_seconds == 0
        return Reading(
            delivered=delivered,
            cpu_seconds=cpu_seconds,
            heap=self._heap.now(),
            store=disk_bytes(self._directory / "data"),
            snapshots=metrics["exchanged_snapshots_total"],
            compactions=metrics["exchanged_compactions_total"],
            probe=probe(self._directory / "probe") if due else None,
        )


def _scrape(server: Server) -> Counter[str]:
    """Each metric, summed over its labels."""
    totals: Counter[str] = Counter()
    opener = build_opener(ProxyHandler({}))
    with opener.open(f"http://{server.metrics_address}/metrics", timeout=60) as page:
        for line in page.read().decode().splitlines():
            if not line.startswith("#"):
                series, _, value = line.rpartition(" ")
                totals[series.partition("{")[0]] += int(float(value))
    return totals
