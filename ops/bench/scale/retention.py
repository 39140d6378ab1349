"""The retention case: whether a little that stays in every batch keeps the rest on disk."""

import sys
from itertools import repeat
from pathlib import Path

from ops.bench.brokers.exchanged import serve
from ops.bench.scale.cases import BATCH, BODY_BYTES, RETAIN_BYTES
from ops.bench.scale.figures import Usage
from ops.bench.scale.footprint import disk_bytes
from ops.bench.scale.wire import DELAYS, connect, encode, expect

_YEAR_MS = 365 * 24 * 3_600_000


async def measure(directory: Path, batches: int) -> list[Usage]:
    half, read = max(1, batches // 2), BATCH - 2
    frame = encode("unread") + encode("steady") * read + encode("unread", DELAYS, _YEAR_MS)
    usages = []
    with serve(directory, f"--retain-bytes={RETAIN_BYTES}") as server:
        async with connect(server) as daemon:
            await daemon.declare_queue("steady")
            await daemon.declare_queue("unread", delayed=True)
            for moment, sent in (("at the half", half), ("at the end", 2 * half)):
                print(f"retention: up to {sent * BATCH:,} messages", file=sys.stderr)
                await daemon.pass_through("steady", repeat(frame, half), half * read)
                queued = sum((await daemon.depths()).values())
                delayed = (await daemon.exchange(DELAYS)).delayed
                expect("unread messages", queued, sent)
                expect("pending delays", delayed, sent)
                published, live = sent * BATCH * BODY_BYTES, (queued + delayed) * BODY_BYTES
                usages.append(Usage(moment, published, live, disk_bytes(directory / "data")))
    return usages
