import ast
import sys
from collections import Counter
from pathlib import Path

from exchanged.v1.event_pb2 import Event
from tests.simulation.simulation import simulate

MUST_HAPPEN = (
    "deliveries",
    "redeliveries",
    "returns",
    "duplicates",
    "full queues",
    "leases",
    "turns behind",
    "dead letters put off",
    "passes read in history",
    "cycles ended",
    "dead letters with a publisher's x-death",
    "removals that waited for dead letters",
    "delayed dead letters",
    "idle queues deleted",
    *(f"dead letters: {cause}" for cause in ("rejected", "expired", "maxlen", "delivery_limit")),
    *(f"events: {kind.name}" for kind in Event.DESCRIPTOR.oneofs_by_name["kind"].fields),
    "refusals",
    "leaps back",
    "snapshots",
    "compactions",
    "offline compactions",
    "restarts",
    "crashes in a snapshot",
    "crashes in a compaction",
    "failed commits in a snapshot",
    "failed commits in a compaction",
    "faults before the sync",
    "faults after the sync",
    "faults in a recovery",
    "commits lost to a power cut",
    "deliveries whose record was lost",
)


def test_the_broker_agrees_with_the_model_through_every_kind_of_trouble():
    counts = Counter()
    # The first of these has the rarest case. If it no longer does, the search takes longer.
    for runs, seed in enumerate(range(17, 57), 1):
        counts += simulate(seed, steps=250).counts
        missing = [name for name in MUST_HAPPEN if not counts[name]]
        if runs >= 5 and not missing:
            break
    assert missing == []


def test_the_seed_decides_the_run():
    one, again, other = (simulate(seed, steps=60).disk.digest.digest() for seed in (7, 7, 8))
    assert one == again != other


def test_the_model_shares_no_code_with_the_broker():
    paths = list(Path(__file__).parent.glob("*model.py"))
    imported = {
        name
        for path in paths
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for name in ([node.module] if hasattr(node, "module") else [a.name for a in node.names])
    }
    assert len(paths) > 1
    assert imported - sys.stdlib_module_names <= {f"tests.simulation.{path.stem}" for path in paths}
