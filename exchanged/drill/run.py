"""One whole drill of a single daemon, and its report."""

import statistics
from collections.abc import Callable
from pathlib import Path

from exchanged.drill.harness import count_losses, reporting, scratch_directory, sum_up
from exchanged.drill.ledger import Ledger
from exchanged.drill.processes import Scratch
from exchanged.drill.report import Phase, Report
from exchanged.drill.rounds import Rounds


async def run(directory: Path, kills: int, seed: int, after_kill: Callable[[], object]) -> Report:
    """Raises DrillError only if the drill cannot start. Later failures go into the report."""
    report, ledger = Report(seed), Ledger()

    def landed(phase: Phase) -> None:
        report.kills[phase] += 1
        after_kill()

    with scratch_directory(directory, report) as path:
        rounds = Rounds(Scratch(path), ledger, seed)
        with reporting(report):
            await rounds.kill(kills, landed)
            await rounds.drain()
            count_losses(report, {"": ledger})
            await rounds.verify()
            report.verified = True
        sum_up(report, {"": ledger})
    if rounds.recoveries:
        report.recovery_median_seconds = round(statistics.median(rounds.recoveries), 3)
        report.recovery_worst_seconds = round(max(rounds.recoveries), 3)
    return report
