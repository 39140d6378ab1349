"""The drill's child processes: starting them, following what they print, and ending them."""

import asyncio
import os
import re
import signal
import sys
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from exchanged.drill.report import DrillError, Phase

_SERVING = re.compile(r"serving on (\S+)$")
_ERROR = re.compile(r"\S+ \S+ (ERROR|CRITICAL) ")
_PHASE = re.compile(r": (snapshot|compaction|recovery) (begins|ends)$")


class Child:
    """One run of an `exchanged` command."""

    def __init__(
        self,
        command: str,
        process: asyncio.subprocess.Process,
        log: BinaryIO,
        scratch: "Scratch",
    ) -> None:
        self.address = ""
        # The start time of each phase in progress, with the most recent last.
        self.phases: dict[Phase, float] = {}
        self._command = command
        self._process = process
        self._scratch = scratch
        self._last_line = ""
        self._news = asyncio.Event()
        self._reader = asyncio.create_task(self._read(log))

    @property
    def ended(self) -> bool:
        return self._reader.done()

    async def until(self, condition: Callable[[], object], seconds: float) -> bool:
        """Waits until the output makes `condition` true. Returns False on a timeout."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    if self.ended:
                        raise self._failure()
                    self._news.clear()
                    await self._news.wait()
        return bool(condition())

    async def kill(self) -> bool:
        """Kills it and reads the rest of its output. Returns False if it had already exited."""
        self.send(signal.SIGKILL)
        await asyncio.shield(self._reader)
        return self._process.returncode == -signal.SIGKILL

    async def finish(self, seconds: float) -> None:
        """Raises unless the process exits with status 0 within `seconds`."""
        if not await self.until(lambda: self.ended, seconds):
            raise DrillError(f"`exchanged {self._command}` did not end within {seconds:g} s")
        if self._process.returncode:
            raise self._failure()

    def terminate(self) -> None:
        with suppress(ProcessLookupError):
            self._process.terminate()

    def send(self, number: signal.Signals) -> None:
        if self._process.returncode is None:
            # Process.send_signal would poll first, and could take the exit status from asyncio.
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, number)

    def check(self) -> None:
        """Raises if the process has exited."""
        if self.ended:
            raise self._failure()

    def _failure(self) -> DrillError:
        code = self._process.returncode
        return DrillError(f"`exchanged {self._command}` ended with {code}: {self._last_line}")

    async def _read(self, log: BinaryIO) -> None:
        assert self._process.stdout
        try:
            async for line in self._process.stdout:
                self._follow(line.decode(errors="replace").rstrip())
                # If the disk is full, keep reading, so that the daemon's own error is still seen.
                with suppress(OSError):
                    log.write(line)
            await self._process.wait()
        finally:
            self._news.set()

    def _follow(self, line: str) -> None:
        self._last_line = line
        if match := _SERVING.search(line):
            self.address = match[1]
        elif _ERROR.match(line):
            self._scratch.errors.append(line)
        elif match := _PHASE.search(line):
            phase = Phase(match[1])
            began = self.phases.pop(phase, None)
            if match[2] == "begins":
                self.phases[phase] = time.monotonic()
            elif began is not None:
                self._scratch.durations[phase] = time.monotonic() - began
        self._news.set()


class Scratch:
    """A directory with a store, and a log of the output of every command that ran on it."""

    def __init__(self, path: Path) -> None:
        self.data_dir = path / "data"
        # How long each phase took when it last ran to its end.
        self.durations: dict[Phase, float] = {}
        # The lines that were logged as errors.
        self.errors: list[str] = []
        self._log = path / "drill.log"

    def files(self) -> set[Path]:
        return {Path(parent, name) for parent, _, names in os.walk(self.data_dir) for name in names}

    @asynccontextmanager
    async def run(self, command: str, *flags: str, **variables: str) -> AsyncIterator[Child]:
        """Runs a command on the store, and kills it at the end of the block."""
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("EXCHANGED_")}
        with self._log.open("ab", buffering=0) as log:
            log.write(f"$ exchanged {command}\n".encode())
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-m", "exchanged.cli", command),
                *("--data-dir", str(self.data_dir), *flags),
                stdin=asyncio.subprocess.DEVNULL,
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.STDOUT,
                env=inherited | variables,
                # Only the drill should get Ctrl-C. A child that exited on it would look faulty.
                start_new_session=True,
            )
            child = Child(command, process, log, self)
            try:
                yield child
            finally:
                await child.kill()
