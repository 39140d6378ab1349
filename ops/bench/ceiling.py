"""The ceiling: how many bodies a second LMDB alone makes durable, with no broker around it."""

import random
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import lmdb

from ops.bench import BenchError
from ops.bench.workloads import Workload

_MAP_SLACK = 16 << 30


def measure(directory: Path, workload: Workload, messages: int) -> float:
    """Messages a second, when each commit holds the bodies of one in-flight window.

    They go in as one appended value, which is as fast as a value for each batch, and several
    times faster than one for each message.
    """
    total = messages * workload.body_bytes
    window = random.randbytes(min(workload.in_flight, messages) * workload.body_bytes)
    values = [
        (offset.to_bytes(8), window[: total - offset]) for offset in range(0, total, len(window))
    ]
    with (
        TemporaryDirectory(prefix="ceiling-", dir=directory) as path,
        # As the daemon's store: the same library version, and the defaults, which sync each commit.
        lmdb.open(path, lib_version=0, map_size=total + _MAP_SLACK, max_dbs=1) as environment,
    ):
        table = environment.open_db(b"messages")
        began = time.perf_counter()
        for key, value in values:
            with environment.begin(table, write=True) as transaction:
                transaction.put(key, value, append=True)
        seconds = time.perf_counter() - began
        with environment.begin(table) as transaction:
            if any(transaction.get(key) != value for key, value in values):
                raise BenchError("LMDB alone did not keep all that was committed")
    return messages / seconds
