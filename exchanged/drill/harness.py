"""What all drills share: the scratch directory, signal handling, and totalling the report."""

import asyncio
import shutil
import signal
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from exchanged.client import ExchangedError
from exchanged.drill.ledger import Fault, Ledger
from exchanged.drill.report import DrillError, Findings

_LOST_EXAMPLES = 10


@contextmanager
def scratch_directory(directory: Path, report: Findings) -> Iterator[Path]:
    """Makes a scratch directory, and removes it afterwards unless the report shows a failure."""
    _cancel_on_signals(report)
    try:
        path = Path(tempfile.mkdtemp(prefix="exchanged-drill-", dir=directory.absolute()))
    except OSError as error:
        raise DrillError(f"cannot make a directory in {directory}: {error.strerror}") from None
    try:
        yield path
    finally:
        if report.found_trouble:
            report.kept = str(path)
        else:
            shutil.rmtree(path)


@contextmanager
def reporting(report: Findings) -> Iterator[None]:
    """Records an error or a signal that ends the block in the report, instead of raising it."""
    try:
        yield
    except asyncio.CancelledError:
        if not report.interrupted:
            raise
    except (DrillError, ExchangedError, OSError) as error:
        report.error = f"{report.error}; {error}" if report.error else str(error)


def count_losses(report: Findings, ledgers: Mapping[str, Ledger]) -> None:
    """Call this once the queues are empty. Each example is prefixed with its ledger's name."""
    lost = [
        _named(name, f'lost: message {number} for "{where}"')
        for name, ledger in ledgers.items()
        for number, where in ledger.lost()
    ]
    report.lost, report.examples = len(lost), lost[:_LOST_EXAMPLES]


def sum_up(report: Findings, ledgers: Mapping[str, Ledger]) -> None:
    report.faults = {f: sum(ledger.faults[f] for ledger in ledgers.values()) for f in Fault}
    for name, ledger in ledgers.items():
        report.confirmed += ledger.confirmed
        report.delivered += ledger.delivered
        report.redelivered += ledger.redelivered
        report.examples += [_named(name, example) for example in ledger.examples]


def _named(name: str, example: str) -> str:
    return f'in "{name}", {example}' if name else example


def _cancel_on_signals(report: Findings) -> None:
    task = asyncio.current_task()
    assert task

    def interrupt() -> None:
        # A second signal must not interrupt the shutdown of the daemon.
        if not report.interrupted:
            report.interrupted = True
            task.cancel()

    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGINT, interrupt)
    loop.add_signal_handler(signal.SIGTERM, interrupt)
    # Under nohup, SIGHUP stays ignored.
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        loop.add_signal_handler(signal.SIGHUP, interrupt)
