"""Draws the rates as SVG: a group of bars for each row, scaled to the fastest run in it."""

from collections.abc import Iterator, Mapping
from html import escape

from ops.bench import sides, workloads
from ops.bench.results import Results, Sample
from ops.bench.sides import Side

WIDTH, MARGIN, LINE = 760, 20, 19
BAR_LEFT, BAR_ROOM, BAR_HEIGHT = 165, 510, 13
INK, FAINT, PAPER = "#1f2328", "#59636e", "#fafbfc"
# From Okabe and Ito's palette, whose colours stay apart for colour-blind readers.
COLOURS = {
    sides.AMQP: "#0072b2",
    sides.GRPC: "#56b4e9",
    sides.QUORUM: "#d55e00",
    sides.CLASSIC: "#e69f00",
}
DRAWN = (*workloads.EVERYDAY, workloads.ONE_QUEUE, workloads.LARGE)


def draw(results: Results) -> str:
    note = "Median operations a second; lines span the runs. Each group has its own scale."
    y = MARGIN + LINE // 2
    parts = [_text(MARGIN, y, note, f'fill="{FAINT}"')]
    for workload in DRAWN:
        samples = {side: results[workload, side] for side in COLOURS if (workload, side) in results}
        if not samples:
            continue
        y += LINE * 3 // 2
        parts.append(_text(MARGIN, y, workload.name, 'font-weight="bold"'))
        for line in _bars(samples):
            y += LINE
            parts.append(f'<g transform="translate(0 {y})">{line}</g>')
    size = f'width="{WIDTH}" height="{y + MARGIN}"'
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} viewBox="0 0 {WIDTH} {y + MARGIN}" '
        f'font-family="sans-serif" font-size="13" fill="{INK}" role="img">',
        "<title>The rates of exchanged and RabbitMQ, by workload</title>",
        # A background of its own keeps it readable on a page of any colour.
        f'<rect {size} rx="8" fill="{PAPER}"/>',
        *parts,
        "</svg>\n",
    ]
    return "\n".join(lines)


def _bars(samples: Mapping[Side, Sample]) -> Iterator[str]:
    scale = BAR_ROOM / max(sample.fastest for sample in samples.values())
    for side, sample in samples.items():
        label = f"{'exchanged' if side.is_ours else 'RabbitMQ'}, {side.name}"
        low, high = (BAR_LEFT + rate * scale for rate in (sample.slowest, sample.fastest))
        yield (
            _text(BAR_LEFT - 8, 0, label, 'text-anchor="end"')
            + f'<rect x="{BAR_LEFT}" y="-11" width="{sample.rate * scale:.1f}" '
            f'height="{BAR_HEIGHT}" fill="{COLOURS[side]}"/>'
            f'<path d="M{low:.1f} -4.5H{high:.1f}" stroke="{INK}"/>'
            + _text(round(high) + 6, 0, f"{sample.rate:,.0f}", f'fill="{FAINT}"')
        )


def _text(x: int, y: int, words: str, style: str) -> str:
    return f'<text x="{x}" y="{y}" {style}>{escape(words)}</text>'
