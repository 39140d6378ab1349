"""Lays out what `top` shows as lines of text, to fit a screen if there is one."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple

from rich.cells import cell_len, set_cell_size

from exchanged.cli.output import escape
from exchanged.cli.rates import ExchangeRow, QueueRow, Rates

_QUEUES = ("QUEUE", "IN/S", "DELIVERED/S", "ACKED/S", "READY", "UNACKED", "WAITING", "CONSUMERS")
_EXCHANGES = ("EXCHANGE", "TYPE", "IN/S", "UNROUTED/S", "DELAYED", "BINDINGS")
_LEFT = ("QUEUE", "EXCHANGE", "TYPE")
_NARROWEST_NAME = 8


def lay_out(
    rates: Rates, limit: int | None, size: tuple[int, int] | None = None
) -> tuple[list[str], list[str], list[str]]:
    """Returns the totals, the queue table and the exchange table. `size` is (columns, lines)."""
    totals = _totals(rates)
    queues, exchanges = len(rates.queues[:limit]), len(rates.exchanges[:limit])
    width = None
    if size:
        width, height = size
        # Each table also takes an empty line, its heading, and a line for what is left out.
        room = max(height - len(totals) - 6, 2)
        exchanges = min(exchanges, max(room // 3, room - queues, 1))
        queues = min(queues, room - exchanges)
    return (
        totals,
        _table(_QUEUES, rates.queues, queues, width),
        _table(_EXCHANGES, rates.exchanges, exchanges, width),
    )


def _totals(rates: Rates) -> list[str]:
    def total(rows: Iterable[object], field: str) -> str:
        values = [getattr(row, field) for row in rows]
        return _cell(None if None in values else sum(values))

    queues, exchanges = rates.queues, rates.exchanges
    flow = [f"{total(queues, f'{name}_rate')} {name}" for name in ("in", "delivered", "acked")]
    flow.append(f"{total(exchanges, 'unrouted_rate')} unrouted")
    held = [f"{total(queues, name)} {name}" for name in ("ready", "unacked", "waiting")]
    held.append(f"{total(exchanges, 'delayed')} delayed")
    return [f"a second: {', '.join(flow)}", f"messages: {', '.join(held)}"]


def _table(
    headings: Sequence[str], rows: Sequence[QueueRow | ExchangeRow], shown: int, width: int | None
) -> list[str]:
    cells = [list(headings), *([_cell(value) for value in astuple(row)] for row in rows[:shown])]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    if width:
        others = sum(widths[1:]) + 2 * len(widths[1:])
        widths[0] = min(widths[0], max(width - others, _NARROWEST_NAME))
    lines = ["  ".join(map(_fit, row, widths, headings)) for row in cells]
    return lines + [f"and {len(rows) - shown:,} more"] * (len(rows) > shown)


def _fit(cell: str, width: int, heading: str) -> str:
    if heading not in _LEFT:
        return cell.rjust(width)
    if cell_len(cell) <= width:
        return set_cell_size(cell, width)
    # Shorten in the middle, since related names tend to differ only at their ends.
    tail = set_cell_size(cell[::-1], (width - 1) // 2)[::-1]
    return set_cell_size(cell, width // 2) + "~" + tail


def _cell(value: str | float | None) -> str:
    if value is None:
        return "-"
    if isinstance(value, str):
        return escape(value) or '""'
    return f"{value:.1f}" if isinstance(value, float) and 0 < value < 10 else f"{value:,.0f}"
