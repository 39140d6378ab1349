"""Describes the hardware that a figure was measured on."""

import os
import platform
import re
import subprocess
from contextlib import suppress
from pathlib import Path


def hardware() -> str:
    model = re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return (
        f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}, "
        f"{memory / 2**30:.0f} GiB, {platform.system()} {platform.release()}"
    )


def ticks() -> tuple[int, int]:
    """The processor time that a virtual machine's host has withheld, and all of it, since boot."""
    times = list(map(int, Path("/proc/stat").read_text().split()[1:9]))
    return times[-1], sum(times)


def stolen_since(before: tuple[int, int]) -> str:
    stolen, total = (now - then for now, then in zip(ticks(), before, strict=True))
    return f"{stolen / max(total, 1):.0%} of the processor time went to the host's other guests"


def children(pid: int) -> list[int]:
    """Those of its main thread."""
    return list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))


def family(pid: int) -> list[int]:
    """A process and its descendants."""
    try:
        return [pid, *(each for child in children(pid) for each in family(child))]
    except (FileNotFoundError, ProcessLookupError):
        return []


def cpu_seconds(pid: int) -> float:
    """The processor time of a process and of its children, also those that have ended."""
    while True:
        family = children(pid)
        # The time of a child that ends passes to its parent, and must count once.
        with suppress(FileNotFoundError, ProcessLookupError):
            stats = [Path(f"/proc/{each}/stat").read_text() for each in (pid, *family)]
            if children(pid) == family:
                times = (int(n) for stat in stats for n in stat.rpartition(")")[2].split()[11:15])
                return sum(times) / os.sysconf("SC_CLK_TCK")


def storage(directory: Path) -> str:
    query = ["findmnt", "--noheadings", "--output=FSTYPE", f"--target={directory}"]
    # Of mounts that lie on top of each other, the last is the one in use.
    kind = subprocess.check_output(query, text=True).split()[-1]
    if kind in ("tmpfs", "ramfs"):
        return f"{kind}, NOT A DISK: fsync costs nothing here. Give --scratch a directory on a disk"
    return kind
