"""Reads the system calls in the output of strace.

A *moment* is an offset in that output. strace writes a call's result before it lets the thread go
on. So a client that looks at the output's size after an answer gets a moment that is no earlier
than the end of any call that the answer waited for. No clock is involved.
"""

import re
from pathlib import Path
from typing import NamedTuple

# A question mark lets strace skip a call that the machine's architecture does not have.
_CALLS = (
    "?open,openat,?mkdir,mkdirat,?rename,?renameat,renameat2,?unlink,unlinkat,?rmdir,"
    "lseek,write,writev,pwrite64,pwritev,pwritev2,ftruncate,fallocate,fsync,fdatasync"
)
_LINE = re.compile(r"(\d+) +(?:(\w+)\(|<\.\.\. \w+ resumed>)")
_RESULT = re.compile(r"\) += (\d+)")
_UNFINISHED = " <unfinished ...>\n"


class Call(NamedTuple):
    name: str
    # As strace prints them.
    arguments: str
    result: int
    began: int
    ended: int

    @property
    def strings(self):
        return [_bytes(each) for each in self.arguments.split('"')[1::2]]

    @property
    def descriptor(self):
        """The first argument's number, and the path that it is open on."""
        number, path = re.match(r"(\d+)(?:<([^>]*)>)?", self.arguments).groups("")
        return int(number), Path(_bytes(path).decode())

    @property
    def paths(self):
        """Each string, resolved against the directory's descriptor before it, if there is one."""
        found = re.findall(r'(?:<([^>]*)>, )?"([^"]*)"', self.arguments)
        return [Path(_bytes(base).decode(), _bytes(name).decode()) for base, name in found]

    def number(self, index):
        """An argument, counted from the end by a negative index."""
        return int(self.arguments.rsplit(", ", -index)[index])


def strace(output):
    """The start of a command line that appends to `output`."""
    return [
        *("strace", "--follow-forks", "--seccomp-bpf", f"--trace={_CALLS}", "--decode-fds=path"),
        *("--strings-in-hex=all", f"--string-limit={1 << 26}"),
        *("--output-append-mode", f"--output={output}"),
    ]


def calls(output, start):
    """Yields the calls that succeeded after the moment `start`, in the order of their ends."""
    unfinished, ended = {}, start
    with output.open(encoding="ascii") as lines:
        lines.seek(start)
        for line in lines:
            began, ended = ended, ended + len(line)
            if not (found := _LINE.match(line)):
                continue
            (thread, name), text = found.groups(), line[found.end() :]
            if not name:
                name, head, began = unfinished.pop(thread)
                text = head + text
            if text.endswith(_UNFINISHED):
                unfinished[thread] = name, text.removesuffix(_UNFINISHED), began
            elif result := _RESULT.search(text):
                yield Call(name, text[: result.start()], int(result[1]), began, ended)


def stopped_threads(output, start):
    """The threads that SIGSTOP has stopped after the moment `start`."""
    with output.open("rb") as file:
        file.seek(start)
        return set(map(int, re.findall(rb"(?m)^(\d+) +--- stopped by SIGSTOP", file.read())))


def _bytes(escaped):
    return bytes.fromhex(escaped.replace("\\x", ""))
