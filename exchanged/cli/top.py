"""The `top` command: a live screen, or a series of printed reports."""

import contextlib
import math
import os
import select
import sys
import termios
import time
import tty
from collections.abc import Iterator
from datetime import timedelta
from typing import Annotated

import typer
from rich.console import Console
from rich.text import Text

from exchanged.cli.exits import ExitCode, Failure, terminate_as_interrupt
from exchanged.cli.options import JsonLines, Server, Vhost, connect, duration_option
from exchanged.cli.output import complain, escape, local_time, on_terminal, say, to_json
from exchanged.cli.rates import Order, Rates, Reading, between
from exchanged.cli.top_layout import lay_out
from exchanged.client import Client, DeadlineExceeded, Unavailable

# Seconds until an unreachable daemon is reported, and until a run with --count gives up on it.
_NOTICE, _PATIENCE = 3, 30


def top(
    interval: Annotated[
        timedelta | None, duration_option("--interval", "Time between readings; by default 2s.")
    ] = None,
    count: Annotated[
        int | None,
        typer.Option(min=0, metavar="N", help="Print this many reports; 0 means no limit."),
    ] = None,
    sort: Annotated[Order, typer.Option(help="The column to sort by.")] = Order.READY,
    limit: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="At most this many rows in each table.")
    ] = None,
    json: JsonLines = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Watch rates, depths, consumers and pending delays.

    On a terminal it fills the screen: s changes the order, and q quits. Elsewhere, or with --json,
    it prints one report unless --count asks for more.
    """
    seconds = 2.0 if interval is None else interval.total_seconds()
    if not 0.1 <= seconds <= 86_400:
        raise Failure(ExitCode.USAGE, "--interval must be from 100ms to 1d")
    live = on_terminal() and Console().is_interactive and count is None and not json
    with terminate_as_interrupt(), connect(server, vhost, timeout=_NOTICE) as client:
        watch = _Watch(client)
        if live:
            _fill_screen(watch, f'virtual host "{vhost or "/"}"', seconds, sort, limit)
            return
        for number, rates in enumerate(_reports(watch, seconds, 1 if count is None else count)):
            if number and not json:
                say("")
            _print(rates.sorted(sort), limit, json)


class _Watch:
    """The latest rates. While the daemon is unreachable they do not change, and `outage` is set."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._reading: Reading | None = Reading.take(client)
        self.rates = between(None, self._reading)
        self.outage: Unavailable | DeadlineExceeded | None = None

    def refresh(self) -> bool:
        """Takes a reading, and returns whether it gave new rates. The first after an outage does
        not.
        """
        before, self._reading = self._reading, None
        try:
            self._reading = Reading.take(self._client)
        except (Unavailable, DeadlineExceeded) as error:
            self.outage = error
            return False
        self.rates, self.outage = between(before, self._reading), None
        return before is not None


def _reports(watch: _Watch, seconds: float, count: int) -> Iterator[Rates]:
    wanted, away_since = count or math.inf, None
    while wanted:
        time.sleep(min(seconds, 1) if watch.outage else seconds)
        if watch.refresh():
            wanted -= 1
            yield watch.rates
        if not watch.outage:
            away_since = None
        elif away_since is None:
            away_since = time.monotonic()
            complain("the daemon is away; waiting for it")
        elif count and time.monotonic() - away_since > _PATIENCE:
            raise watch.outage


def _print(rates: Rates, limit: int | None, json: bool) -> None:
    if json:
        rows = {"queues": rates.queues[:limit], "exchanges": rates.exchanges[:limit]}
        say(to_json({"time": rates.time, **rows}))
    else:
        totals, queues, exchanges = lay_out(rates, limit)
        for line in local_time(rates.time), *totals, "", *queues, "", *exchanges:
            say(line)


def _fill_screen(
    watch: _Watch, title: str, seconds: float, order: Order, limit: int | None
) -> None:
    console, orders = Console(), list(Order)
    with _keyboard() as keyboards, console.screen() as screen:
        due = time.monotonic() + seconds
        drawn = None
        while True:
            wanted = (watch.rates.time, watch.outage, order, console.size)
            if wanted != drawn:
                screen.update(_picture(watch, title, order, limit, *console.size))
                drawn = wanted
            # Short waits, so that a change of the window's size is soon noticed.
            if select.select(keyboards, [], [], min(max(due - time.monotonic(), 0), 0.2))[0]:
                keys = os.read(keyboards[0], 64)
                if not keys or b"q" in keys:
                    return
                order = orders[(orders.index(order) + keys.count(b"s")) % len(orders)]
            elif time.monotonic() >= due:
                watch.refresh()
                due = time.monotonic() + seconds


def _picture(
    watch: _Watch, title: str, order: Order, limit: int | None, width: int, height: int
) -> Text:
    clock = f"{watch.rates.time.astimezone():%H:%M:%S}"
    if watch.outage:
        status = Text(f"the daemon is away; waiting for it. This is from {clock}", "bold red")
    else:
        status = Text(f"{clock}  {escape(title)}  by {order.value}  (s: sort, q: quit)", "bold")
    totals, *tables = lay_out(watch.rates.sorted(order), limit, (width, height - 1))
    lines = [status, *map(Text, totals)]
    for heading, *rows in tables:
        lines += [Text(), Text(heading, "reverse"), *map(Text, rows)]
    return Text("\n", no_wrap=True, overflow="crop").join(lines)


@contextlib.contextmanager
def _keyboard() -> Iterator[list[int]]:
    """Yields the descriptor of standard input in cbreak mode, or none if it is not a terminal."""
    if not (sys.stdin and sys.stdin.isatty()):
        yield []
        return
    descriptor = sys.stdin.fileno()
    before = termios.tcgetattr(descriptor)
    tty.setcbreak(descriptor)
    try:
        yield [descriptor]
    finally:
        with contextlib.suppress(termios.error):
            termios.tcsetattr(descriptor, termios.TCSADRAIN, before)
