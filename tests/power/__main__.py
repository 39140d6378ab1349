"""Starts the daemon on many of the states that a power cut could leave: `make power-cuts`."""

import argparse
import random
import shutil
import sys
import time
from collections import Counter
from pathlib import Path
from tempfile import mkdtemp

from tests.power.disk import write_tree
from tests.power.recording import Recording
from tests.power.verdict import try_cut

_CUTS_OF_A_RECORDING = 50


def main():
    parser = argparse.ArgumentParser(prog="make power-cuts", description=__doc__)
    parser.add_argument("--cuts", type=int, default=1000, help="how many (default: 1000)")
    parser.add_argument("--seed", type=int, help="that of the first cut (default: a random one)")
    options = parser.parse_args()
    first = random.randrange(10**9) if options.seed is None else options.seed
    seeds = range(first, first + options.cuts)

    print(f"seeds {first} to {first + options.cuts - 1}", flush=True)
    counts, began = Counter(), time.monotonic()
    for start in range(0, len(seeds), _CUTS_OF_A_RECORDING):
        _record_and_cut(seeds[start : start + _CUTS_OF_A_RECORDING], counts)
        print(f"{counts['cuts']} cuts passed in {time.monotonic() - began:.0f} s", flush=True)
    for name, count in sorted(counts.items()):
        print(f"{count:>12,} {name}")


def _record_and_cut(seeds, counts):
    """A failure keeps its files, because no two recordings are quite the same."""
    directory = Path(mkdtemp(prefix="power-cuts-"))
    recording = Recording(directory, seeds[0])
    counts.update(recording.counts)
    for seed in seeds:
        if problems := try_cut(recording, recording.cut(seed), directory / "cut", counts):
            cut = recording.cut(seed)
            write_tree(directory / "cut", recording.state_after(cut))
            sys.exit(
                f"cut {seed} of the recording with seed {seeds[0]} has {len(problems)} problems:\n"
                + "".join(f"  {each}\n" for each in problems[:10])
                + f"It fell at byte {cut.moment} of {directory}/trace, and left {directory}/cut."
            )
    shutil.rmtree(directory)


if __name__ == "__main__":
    main()
