"""The exit codes, which scripts depend on. docs/command-line.md lists them."""

import enum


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
