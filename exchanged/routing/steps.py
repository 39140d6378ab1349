"""Long work that is done in steps, so that the caller can serve other clients between them.

Costs are estimates in microseconds of CPU. They are counted, and never read from a clock.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

# A generator that yields the cost of each step, and returns the result.
Steps = Generator[int, None, T]

STEP_COST = 2_000
_SLICE = 4_096


def slices(items: Sequence[T]) -> Iterator[Sequence[T]]:
    """Each slice is a step's worth of items that cost less than a microsecond each."""
    return (items[start : start + _SLICE] for start in range(0, len(items), _SLICE))


def map_in_steps(
    function: Callable[[T], R], items: Iterable[T], cost: Callable[[T], int]
) -> Steps[list[R]]:
    results, spent = [], 0
    for item in items:
        results.append(function(item))
        spent += cost(item)
        if spent >= STEP_COST:
            yield spent
            spent = 0
    if spent:
        yield spent
    return results


def finish(steps: Steps[T]) -> T:
    """Runs all the steps at once."""
    try:
        while True:
            next(steps)
    except StopIteration as stop:
        result: T = stop.value
        return result
