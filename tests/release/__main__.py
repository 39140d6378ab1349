"""Compares this tree with the record of the releases. With --extend, adds what is new to it."""

import argparse
import sys

from tests.release import record
from tests.release.surface import KINDS


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.release", description=__doc__)
    parser.add_argument("--extend", action="store_true", help="add this tree's facts to the record")
    extend = parser.parse_args().extend
    observed = {kind: set(facts()) for kind, facts in KINDS.items()}
    broken = [
        f"{kind}: {line}"
        for kind, facts in observed.items()
        for line in record.breaks(record.read(kind), facts)
    ]
    if broken:
        print(*broken, sep="\n")
        sys.exit("Programs depend on these. Restore them, and add the new form beside the old.")
    if extend:
        for kind, facts in observed.items():
            print(f"{kind}: {record.extend(kind, facts)} added")


if __name__ == "__main__":
    main()
