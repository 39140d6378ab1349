"""Fixed pieces of work, whose times show when it is the machine that has changed speed."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

_LOOP_STEPS = 100_000
_PAGE = bytes(4096)


@dataclass(frozen=True)
class Probe:
    loop_seconds: float
    """Processor time, so waiting for a core does not count."""
    fsync_seconds: float


def probe(file: Path) -> Probe:
    return Probe(_time_loop(), _time_fsync(file))


def _time_loop() -> float:
    began = time.thread_time()
    sum(step * step for step in range(_LOOP_STEPS))
    return time.thread_time() - began


def _time_fsync(file: Path) -> float:
    with file.open("ab", buffering=0) as output:
        began = time.perf_counter()
        output.write(_PAGE)
        os.fsync(output.fileno())
        return time.perf_counter() - began
