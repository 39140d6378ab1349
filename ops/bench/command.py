"""What the benchmark's commands share: how they read a count, and how they end."""

import argparse
import signal
import sys
from collections.abc import Callable
from pathlib import Path

from ops.bench import BenchError, program

BUILD = program.ROOT / "build"


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return number


def checkout(text: str) -> Path:
    if not (Path(text) / "exchanged" / "__init__.py").is_file():
        raise argparse.ArgumentTypeError(f"{text} is not a checkout of exchanged")
    return Path(text).resolve()


def print_report(bench: Callable[[argparse.Namespace], str], flags: argparse.Namespace) -> None:
    # By default SIGTERM and SIGHUP end Python without unwinding, and the brokers would stay.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        print(bench(flags))
    except (BenchError, OSError) as error:
        sys.exit("\n".join([f"bench: {error}", *getattr(error, "__notes__", ())]))
