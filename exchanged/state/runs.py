"""Represents a set of sequences as runs of consecutive numbers: [3, 6, 9, 10] is 3, 4, 5 and 9.

The list has the edges of the runs in strictly ascending order: each start, followed by the end,
which is excluded. Adding runs that are absent and removing runs that are present are then the same
operation, which is to toggle their edges.

Most traffic has a single run at a time, so several functions begin with a short cut for that.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Iterator
from itertools import accumulate, chain
from operator import sub

from exchanged.v1 import event_pb2

Runs = list[int]


def of(sequences: Collection[int]) -> Runs:
    """Converts sequences, which must be distinct, to runs."""
    if not sequences:
        return []
    first, last = min(sequences), max(sequences)
    if last - first + 1 == len(sequences):
        return [first, last + 1]
    return sorted(set(sequences) ^ {sequence + 1 for sequence in sequences})


def of_any(sequences: list[int]) -> Runs:
    """Like `of`, but sequences may repeat. It is fastest if they form one ascending run."""
    if len(sequences) == 1:
        return [sequences[0], sequences[0] + 1]
    if sequences and sequences == list(range(sequences[0], sequences[0] + len(sequences))):
        return [sequences[0], sequences[-1] + 1]
    return of(set(sequences))


def in_order(sequences: Iterable[int]) -> Iterator[Runs]:
    """Yields one run at a time, and keeps the order of the sequences, which need not ascend."""
    start = end = 0
    for sequence in sequences:
        if sequence != end:
            if start != end:
                yield [start, end]
            start = sequence
        end = sequence + 1
    if start != end:
        yield [start, end]


def each(runs: Runs) -> Iterator[int]:
    return chain.from_iterable(map(range, runs[::2], runs[1::2]))


def count(runs: Runs) -> int:
    return runs[1] - runs[0] if len(runs) == 2 else sum(runs[1::2]) - sum(runs[::2])


def toggle(runs: Iterable[int], other: Iterable[int]) -> Runs:
    """Returns the symmetric difference: the sequences that are in exactly one of the two."""
    return sorted(set(runs).symmetric_difference(other))


def toggle_in(runs: Runs, other: Runs) -> None:
    """Does `toggle` in place, at a cost that depends only on the size of `other`."""
    if not (runs and other):
        runs += other
        return
    if runs == other:
        runs.clear()
        return
    low, high = bisect_left(runs, other[0]), bisect_right(runs, other[-1])
    if high - low <= 4 * len(other):
        runs[low:high] = toggle(runs[low:high], other) if low < high else other
        return
    for edge in other:
        at = bisect_left(runs, edge)
        there = runs[at : at + 1] == [edge]
        runs[at : at + there] = [] if there else [edge]


def join(parts: Collection[Runs]) -> Runs:
    """Returns the union of parts, which must have no sequence in common."""
    if len(parts) == 1:
        return next(iter(parts))
    edges: set[int] = set()
    for part in parts:
        edges.symmetric_difference_update(part)
    return sorted(edges)


def extend(runs: Runs, later: Runs) -> None:
    """Appends `later`, which must not start before the end of `runs`."""
    if runs and later and runs[-1] == later[0]:
        runs[-1:] = later[1:]
    else:
        runs += later


def between(runs: Runs, start: int, end: int) -> Runs:
    """Returns the sequences from `start` up to but not including `end`."""
    if start >= end:
        return []
    low, high = bisect_right(runs, start), bisect_left(runs, end)
    return [start] * (low % 2) + runs[low:high] + [end] * (high % 2)


def common(runs: Runs, other: Runs) -> Runs:
    """Returns the intersection: the sequences that are in both."""
    if runs == other:
        return runs[:]
    if len(runs) == 2:
        return between(other, runs[0], runs[1])
    if len(runs) > 8 and between(other, runs[0], runs[-1]) == runs:
        return runs[:]
    found: Runs = []
    for start, end in zip(runs[::2], runs[1::2], strict=True):
        found += between(other, start, end)
    return found


def without(runs: Runs, other: Runs) -> Runs:
    return toggle(runs, common(runs, other))


def show(runs: Runs, most: int = 5) -> str:
    pairs = zip(runs[: 2 * most : 2], runs[1::2], strict=False)
    shown = [f"{start}-{end - 1}" if end - start > 1 else str(start) for start, end in pairs]
    return ", ".join(shown + ["..."] * (len(runs) > 2 * most))


def split(runs: Runs, size: int) -> tuple[Runs, Runs]:
    """Returns the first `size` sequences, and the rest."""
    if size >= count(runs):
        return runs, []
    for index in range(0, len(runs), 2):
        start, end = runs[index], runs[index + 1]
        if size < end - start:
            if not size:
                return runs[:index], runs[index:]
            return [*runs[: index + 1], start + size], [start + size, *runs[index + 1 :]]
        size -= end - start
    return runs, []


def to_proto(runs: Runs) -> event_pb2.Runs:
    return event_pb2.Runs(steps=steps(runs))


def steps(runs: Runs) -> list[int]:
    return [runs[0], runs[1] - runs[0]] if len(runs) == 2 else list(map(sub, runs, [0, *runs]))


def from_proto(runs: event_pb2.Runs) -> Runs:
    steps = runs.steps[:]
    return [steps[0], steps[0] + steps[1]] if len(steps) == 2 else list(accumulate(steps))
