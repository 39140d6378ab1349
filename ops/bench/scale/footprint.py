"""What a server takes up, as the kernel sees it."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ops.bench.servers import Server

SAMPLE_SECONDS = 0.02


class Heap:
    """Anonymous RSS in bytes, over the server's processes."""

    def __init__(self, server: Server) -> None:
        self._statuses = []
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(ProcessLookupError):
                if os.getpgid(int(process.name)) == server.group:
                    self._statuses.append(process / "status")

    def now(self) -> int:
        total = 0
        for status in self._statuses:
            with suppress(FileNotFoundError, ProcessLookupError):
                total += sum(map(int, re.findall(r"RssAnon:\s*(\d+)", status.read_text())))
        return total * 1024

    @contextmanager
    def sampled(self) -> Iterator[list[int]]:
        """The kernel keeps no peak of this figure. The last sample is taken after the block."""
        samples: list[int] = []
        done = threading.Event()

        def sample() -> None:
            while not done.wait(SAMPLE_SECONDS):
                samples.append(self.now())
            samples.append(self.now())

        sampler = threading.Thread(target=sample)
        sampler.start()
        try:
            yield samples
        finally:
            done.set()
            sampler.join()


def disk_bytes(directory: Path) -> int:
    """Counts blocks, since a store may be sparse."""
    total = 0
    for path in directory.rglob("*"):
        with suppress(FileNotFoundError):
            total += path.stat().st_blocks * 512
    return total
