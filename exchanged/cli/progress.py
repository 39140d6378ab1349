"""A progress bar for long work. It shows only on a terminal."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console


class Bar:
    def __init__(self, display: progress.Progress, label: str, total: int | None) -> None:
        self._display = display
        self._task = display.add_task(label, total=total)
        self._done = 0
        self._shown_at = 0.0

    def advance(self, size: int) -> None:
        """Cheap enough to call for every row."""
        self._done += size
        if (now := time.monotonic()) - self._shown_at > 0.05:
            self._shown_at = now
            self._display.update(self._task, completed=self._done)

    def set(self, done: int, total: int) -> None:
        self._display.update(self._task, completed=done, total=total)


@contextmanager
def bar(label: str, total: int | None = None) -> Iterator[Bar]:
    console = Console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    display = progress.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    )
    with display:
        yield Bar(display, label, total)
