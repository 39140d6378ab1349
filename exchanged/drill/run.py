"""One whole drill: its scratch directory, the signals that end it, and its report."""

import asyncio
import shutil
import signal
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path

from exchanged.client import ExchangedError
from exchanged.drill.ledger import Fault, Ledger
from exchanged.drill.processes import Scratch
from exchanged.drill.report import DrillError, Phase, Report
from exchanged.drill.rounds import Rounds

_LOST_EXAMPLES = 10


async def run(directory: Path, kills: int, seed: int, after_kill: Callable[[], object]) -> Report:
    """Raises DrillError only if it cannot begin; later trouble is in the report."""
    report, ledger = Report(seed), Ledger()
    _cancel_on_signals(report)
    try:
        path = Path(tempfile.mkdtemp(prefix="exchanged-drill-", dir=directory.absolute()))
    except OSError as error:
        raise DrillError(f"cannot make a directory in {directory}: {error.strerror}") from None

    def landed(phase: Phase) -> None:
        report.kills[phase] += 1
        after_kill()

    rounds = Rounds(Scratch(path), ledger, seed)
    try:
        await rounds.kill(kills, landed)
        await rounds.drain()
        lost = ledger.lost()
        report.lost = len(lost)
        report.examples = [f'lost: message {n} for "{where}"' for n, where in lost[:_LOST_EXAMPLES]]
        await rounds.verify()
        report.verified = True
    except asyncio.CancelledError:
        if not report.interrupted:
            raise
    except (DrillError, ExchangedError, OSError) as error:
        report.error = str(error)

    _sum_up(report, ledger, rounds.recoveries)
    if report.found_trouble:
        report.kept = str(path)
    else:
        shutil.rmtree(path)
    return report


def _cancel_on_signals(report: Report) -> None:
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


def _sum_up(report: Report, ledger: Ledger, recoveries: list[float]) -> None:
    report.confirmed = ledger.confirmed
    report.delivered = ledger.delivered
    report.redelivered = ledger.redelivered
    report.faults = {fault: ledger.faults[fault] for fault in Fault}
    report.examples += ledger.examples
    if recoveries:
        report.recovery_median_seconds = round(statistics.median(recoveries), 3)
        report.recovery_worst_seconds = round(max(recoveries), 3)
