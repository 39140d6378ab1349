"""Runs a program on a pseudo-terminal, and types at it."""

import fcntl
import os
import pty
import select
import struct
import subprocess
import sys
import termios
from pathlib import Path

from tests.harness import wait_until

# A shell edits lines only on its controlling terminal, which Popen has no safe way to give.
_LOGIN = "import os, sys; os.login_tty(0); os.execvp(sys.argv[1], sys.argv[1:])"


class Terminal:
    def __init__(self, *command, home):
        self._ours, self._theirs = pty.openpty()
        self._shown = b""
        fcntl.ioctl(self._ours, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        settings = {name: value for name, value in os.environ.items() if "EXCHANGED_" in name}
        self.process = subprocess.Popen(
            [sys.executable, "-c", _LOGIN, *command],
            stdin=self._theirs,
            cwd=home,
            env=settings | {"PATH": path, "HOME": str(home), "TERM": "xterm", "LANG": "C.UTF-8"},
        )

    @property
    def echoes(self):
        return bool(termios.tcgetattr(self._theirs)[3] & termios.ECHO)

    def type(self, keys):
        os.write(self._ours, keys.encode())

    def expect(self, text):
        """Waits for `text`, and gives what was shown between the last expected text and it."""

        def appeared():
            while select.select([self._ours], [], [], 0)[0]:
                self._shown += os.read(self._ours, 65536)
            return text.encode() in self._shown

        try:
            wait_until(appeared)
        except AssertionError:
            raise AssertionError(f"no {text!r} in {self._shown[-2000:]!r}") from None
        before, _, self._shown = self._shown.partition(text.encode())
        return before.decode()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        os.close(self._ours)
        os.close(self._theirs)
