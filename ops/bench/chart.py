"""Draws the rates as SVG: a group of bars for each row, scaled to the fastest run in it."""

from collections.abc import Iterator, Sequence
from html import escape

from ops.bench.results import Result
from ops.bench.rows import CEILING, OURS, Side

WIDTH, MARGIN, LINE = 760, 20, 19
BAR_LEFT, BAR_ROOM, BAR_HEIGHT = 215, 460, 13
INK, FAINT, PAPER = "#1f2328", "#59636e", "#fafbfc"
# From Okabe and Ito's palette, whose colours stay apart for colour-blind readers.
OUR_COLOUR, BASELINE_COLOUR = "#0072b2", "#56b4e9"
PEER_COLOURS = {"RabbitMQ": "#e69f00", "JetStream": "#009e73"}


def draw(results: Sequence[Result]) -> str:
    note = "Median messages delivered a second; lines span the runs. Each group has its own scale."
    y = MARGIN + LINE // 2
    parts = [_text(MARGIN, y, note, f'fill="{FAINT}"')]
    for result in results:
        y += LINE * 3 // 2
        parts.append(_text(MARGIN, y, result.row.workload.name, 'font-weight="bold"'))
        for line in _bars(result):
            y += LINE
            parts.append(f'<g transform="translate(0 {y})">{line}</g>')
    size = f'width="{WIDTH}" height="{y + MARGIN}"'
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} viewBox="0 0 {WIDTH} {y + MARGIN}" '
        f'font-family="sans-serif" font-size="13" fill="{INK}" role="img">',
        "<title>The rates of exchanged and its peers, by workload</title>",
        # A background of its own keeps it readable on a page of any colour.
        f'<rect {size} rx="8" fill="{PAPER}"/>',
        *parts,
        "</svg>\n",
    ]
    return "\n".join(lines)


def _bars(result: Result) -> Iterator[str]:
    # The ceiling is no broker, and would dwarf those that are.
    samples = [result.best(side) for side in result.row.sides if side != CEILING]
    scale = BAR_ROOM / max(sample.fastest for sample in samples)
    for sample in samples:
        low, high = (BAR_LEFT + rate * scale for rate in (sample.slowest, sample.fastest))
        yield (
            _text(BAR_LEFT - 8, 0, sample.setup, 'text-anchor="end"')
            + f'<rect x="{BAR_LEFT}" y="-11" width="{sample.rate * scale:.1f}" '
            f'height="{BAR_HEIGHT}" fill="{_colour(sample.side, result.row.ours)}"/>'
            f'<path d="M{low:.1f} -4.5H{high:.1f}" stroke="{INK}"/>'
            + _text(round(high) + 6, 0, f"{sample.rate:,.0f}", f'fill="{FAINT}"')
        )


def _colour(side: Side, ours: Side) -> str:
    if side == ours:
        return OUR_COLOUR
    if side.broker is OURS.broker:
        return BASELINE_COLOUR
    return PEER_COLOURS.get(side.name, FAINT)


def _text(x: int, y: int, words: str, style: str) -> str:
    return f'<text x="{x}" y="{y}" {style}>{escape(words)}</text>'
