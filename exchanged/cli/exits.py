"""The exit codes, which scripts depend on. docs/command-line.md lists them."""

import contextlib
import enum
import signal
from collections.abc import Iterator


class ExitCode(enum.IntEnum):
    OK = 0
    FAILED = 1
    USAGE = 2
    UNAVAILABLE = 3
    UNROUTED = 4
    TOO_FEW = 5
    TOO_LATE = 6
    DENIED = 7
    # What a shell reports for a death by SIGINT and by SIGPIPE.
    INTERRUPTED = 130
    PIPE_CLOSED = 141


class Failure(Exception):
    """Ends the command with a code and, if there is a message, one line on standard error."""

    def __init__(self, code: ExitCode, message: str = "") -> None:
        super().__init__(message)
        self.code = code
        self.message = message


@contextlib.contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    """Makes SIGTERM unwind the command as Ctrl-C does, for the duration of the block."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
