"""Sets of sequences as runs: [3, 6, 9, 10] stands for 3, 4, 5 and 9.

A list of runs is its edges, strictly ascending. Adding runs that are absent and removing runs
that are present are then the same operation: toggling their edges.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Iterator
from itertools import accumulate, chain
from operator import sub

from exchanged.v1 import event_pb2

Runs = list[int]


def of(sequences: Collection[int]) -> Runs:
    """The sequences must be distinct."""
    if not sequences:
        return []
    first, last = min(sequences), max(sequences)
    if last - first + 1 == len(sequences):
        return [first, last + 1]
    return sorted(set(sequences) ^ {sequence + 1 for sequence in sequences})


def of_any(sequences: list[int]) -> Runs:
    """They may repeat. It is quickest for one ascending run."""
    if sequences and sequences == list(range(sequences[0], sequences[0] + len(sequences))):
        return [sequences[0], sequences[-1] + 1]
    return of(set(sequences))


def in_order(sequences: Iterable[int]) -> Iterator[Runs]:
    """One run at a time, for sequences that need not ascend."""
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
    return sum(runs[1::2]) - sum(runs[::2])


def toggle(runs: Iterable[int], other: Iterable[int]) -> Runs:
    """The sequences that are in one of the two and not in both."""
    return sorted(set(runs).symmetric_difference(other))


def toggle_in(runs: Runs, other: Runs) -> None:
    """`toggle` in place, at a cost that goes by the size of `other` alone."""
    if not other:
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
    """The union of parts that have no sequence in common."""
    if len(parts) == 1:
        return next(iter(parts))
    edges: set[int] = set()
    for part in parts:
        edges.symmetric_difference_update(part)
    return sorted(edges)


def extend(runs: Runs, later: Runs) -> None:
    """Appends runs that start no earlier than these end."""
    if runs and later and runs[-1] == later[0]:
        runs[-1:] = later[1:]
    else:
        runs += later


def between(runs: Runs, start: int, end: int) -> Runs:
    """The part from `start` up to, and without, `end`."""
    if start >= end:
        return []
    low, high = bisect_right(runs, start), bisect_left(runs, end)
    return [start] * (low % 2) + runs[low:high] + [end] * (high % 2)


def common(runs: Runs, other: Runs) -> Runs:
    """The sequences that are in both."""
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
    """The first `size` sequences, and the others."""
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
    return list(map(sub, runs, [0, *runs]))


def from_proto(runs: event_pb2.Runs) -> Runs:
    return list(accumulate(runs.steps[:]))
