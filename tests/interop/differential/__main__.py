"""Compares exchanged with RabbitMQ for longer than the tests do. It starts both itself."""

import argparse
import random
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack, nullcontext
from pathlib import Path

from ops.bench.brokers.rabbitmq import RABBITMQ
from tests.harness import Daemon
from tests.interop.differential.game import play_seed
from tests.interop.differential.neighbour import busy_neighbour
from tests.interop.differential.report import describe, shrink


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.interop.differential", description=__doc__
    )
    parser.add_argument("--seed", type=int, help="the first seed (default: a random one)")
    parser.add_argument("--seeds", type=int, help="how many (default: 50, or 1 with --seed)")
    parser.add_argument("--steps", type=int, default=300, help="for each seed (default: 300)")
    parser.add_argument(
        "--itself",
        action="store_true",
        help="compare RabbitMQ with a second RabbitMQ, to check the comparison",
    )
    options = parser.parse_args()
    first = random.randrange(10**9) if options.seed is None else options.seed
    seeds = range(first, first + (options.seeds or (50 if options.seed is None else 1)))
    names = ("RabbitMQ", "RabbitMQ" if options.itself else "exchanged")

    print(f"seeds {seeds[0]} to {seeds[-1]}, {options.steps} steps each", flush=True)
    counts, diverged = Counter(), 0
    with ExitStack() as stack:
        addresses = [_start(stack, name) for name in names]
        for seed in seeds:
            with busy_neighbour(addresses[1]) if seed % 5 == 1 else nullcontext():
                game = play_seed(addresses, seed, options.steps)
            counts += game.counts
            if game.divergence:
                diverged += 1
                print(f"seed {seed} diverges at step {len(game.steps)}. In short:", flush=True)
                print(describe(shrink(addresses, game), names), flush=True)
    for name, count in sorted(counts.items()):
        print(f"{count:>10,} {name}")
    print(f"{diverged} of {len(seeds)} seeds diverged")
    return 1 if diverged else 0


def _start(stack, name):
    directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    if name == "RabbitMQ":
        return stack.enter_context(RABBITMQ.serve(directory)).address
    daemon = Daemon(directory)
    stack.callback(daemon.kill)
    return daemon.start().amqp_address


if __name__ == "__main__":
    sys.exit(main())
