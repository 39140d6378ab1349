"""Long work that is done in steps, so that the caller can serve other clients between them.

Costs are estimates in microseconds of CPU. They are counted, and never read from a clock.
"""

from collections.abc import Generator
from typing import TypeVar

T = TypeVar("T")

# It yields the cost of each step, and returns the result.
Steps = Generator[int, None, T]

STEP_COST = 2_000


def finish(steps: Steps[T]) -> T:
    """Runs all the steps at once."""
    try:
        while True:
            next(steps)
    except StopIteration as stop:
        result: T = stop.value
        return result
