"""Runs the simulation for longer than the tests do: `make simulate`."""

import argparse
import random
from collections import Counter

from rich.progress import track

from tests.simulation.simulation import simulate


def main():
    parser = argparse.ArgumentParser(prog="make simulate", description=__doc__)
    parser.add_argument("--seed", type=int, help="the first seed (default: a random one)")
    parser.add_argument("--seeds", type=int, help="how many (default: 50, or 1 with --seed)")
    parser.add_argument("--steps", type=int, default=1000, help="for each seed (default: 1000)")
    options = parser.parse_args()
    first = random.randrange(10**9) if options.seed is None else options.seed
    seeds = range(first, first + (options.seeds or (50 if options.seed is None else 1)))

    print(f"seeds {seeds[0]} to {seeds[-1]}, {options.steps} steps each")
    counts = Counter()
    for seed in track(seeds, "simulating"):
        counts += simulate(seed, options.steps).counts
    for name, count in sorted(counts.items()):
        print(f"{count:>12,} {name}")


if __name__ == "__main__":
    main()
