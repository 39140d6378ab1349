"""What surrounds any drill: its scratch directory, the signals that end it, and the summing up."""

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
    """It is kept if the report shows trouble when the block ends."""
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
    """An error or a signal ends the block, and goes into the report."""
    try:
        yield
    except asyncio.CancelledError:
        if not report.interrupted:
            raise
    except (DrillError, ExchangedError, OSError) as error:
        report.error = f"{report.error}; {error}" if report.error else str(error)


def count_losses(report: Findings, ledgers: Mapping[str, Ledger]) -> None:
    """Once the queues are empty. A ledger's name, if it has one, leads its examples."""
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
        # A second signal must not cut short the ending of the daemon.
        if not report.interrupted:
            report.interrupted = True
            task.cancel()

    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGINT, interrupt)
    loop.add_signal_handler(signal.SIGTERM, interrupt)
    # Under nohup, SIGHUP stays ignored.
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        loop.add_signal_handler(signal.SIGHUP, interrupt)
