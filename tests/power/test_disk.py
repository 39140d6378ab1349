"""The disk leaves every state that it should, and no other, given what strace has printed."""

from random import Random

import pytest

from tests.power import trace
from tests.power.disk import SECTOR, Cut, write_tree
from tests.power.file_system import FileSystem

A, B, C, ZEROS = (each * SECTOR for each in (b"a", b"b", b"c", b"\0"))


def _hex(data):
    return "".join(f"\\x{each:02x}" for each in data)


class Program:
    """Writes a trace, of a program that starts with the file `old`."""

    def __init__(self, directory):
        self._output, self._root = directory / "trace", directory / "disk"
        write_tree(self._root, {"old": A + A})
        self.file_system = FileSystem(self._root)
        self._lines = []

    def say(self, text, thread=1):
        self._lines.append(f"{thread}  {text}\n")

    def path(self, name):
        return _hex(bytes(self._root / name))

    def open(self, name, flags="O_RDWR"):
        number = 3 + len(self._lines)
        descriptor = f"{number}<{self.path(name)}>"
        self.say(f'openat(AT_FDCWD<\\x2f>, "{self.path(name)}", {flags}) = {descriptor}')
        return descriptor

    def write(self, descriptor, data, offset, thread=1):
        size = len(data)
        self.say(f'pwrite64({descriptor}, "{_hex(data)}", {size}, {offset}) = {size}', thread)

    def sync(self, descriptor):
        self.say(f"fdatasync({descriptor}) = 0")

    def states(self, **files):
        """All that a cut at its end may leave. `files` is what it has left without one."""
        for each in self._root.iterdir():
            each.unlink()
        for name, content in files.items():
            write_tree(self._root / name, content)
        self._output.write_text("".join(self._lines))
        self.file_system.follow(trace.calls(self._output, 0))
        end = self._output.stat().st_size
        found = []
        for seed in range(400):
            state = self.file_system.root.after(Cut(end, Random(seed), 0.5, tears=bool(seed % 2)))
            found += [state] * (state not in found)
        return found

    def contents(self, old):
        return {bytes(each["old"]) for each in self.states(old=old)}


@pytest.fixture
def program(tmp_path):
    return Program(tmp_path)


def test_a_synced_write_stays(program):
    program.write(file := program.open("old"), B + B, 0)
    program.sync(file)
    assert program.contents(B + B) == {B + B}


def test_an_unsynced_write_may_be_lost_or_torn(program):
    program.write(program.open("old"), B + B, 0)
    assert program.contents(B + B) == {A + A, A + B, B + A, B + B}


def test_a_sector_has_the_content_of_one_time(program):
    program.write(file := program.open("old"), b"1", 0)
    program.write(file, b"2", 1)
    assert {each[:2] for each in program.contents(b"12" + A[2:] + A)} == {b"aa", b"1a", b"12"}


def test_a_file_may_grow_without_its_data_or_not_at_all(program):
    program.write(program.open("old"), B, 2 * SECTOR)
    assert program.contents(A + A + B) == {A + A, A + A + ZEROS, A + A + B}


def test_an_unsynced_truncation_may_be_undone(program):
    program.say(f"ftruncate({program.open('old')}, {SECTOR}) = 0")
    assert program.contents(A) == {A, A + A}


def test_a_write_with_o_dsync_saves_only_itself(program):
    program.write(program.open("old"), B, 0)
    program.write(program.open("old", "O_WRONLY|O_DSYNC"), C, SECTOR)
    assert program.contents(B + C) == {A + C, B + C}


def test_a_sync_does_not_cover_what_another_thread_writes_meanwhile(program):
    program.write(file := program.open("old"), B, 0)
    program.say(f"fdatasync({file} <unfinished ...>")
    program.write(file, C, SECTOR, thread=2)
    program.say("<... fdatasync resumed>)   = 0")
    assert program.contents(B + C) == {B + A, B + C}


def test_a_failed_sync_covers_nothing(program):
    program.write(file := program.open("old"), B, 0)
    program.say(f"fdatasync({file}) = -1 EIO (Input/output error)")
    assert program.contents(B + A) == {A + A, B + A}


@pytest.mark.parametrize("syncs_the_directory", [False, True])
def test_a_name_is_saved_only_by_a_sync_of_its_directory(program, syncs_the_directory):
    program.write(file := program.open("new", "O_WRONLY|O_CREAT"), B, 0)
    program.sync(file)
    program.say(f'rename("{program.path("new")}", "{program.path("old")}") = 0')
    expected = [{"old": B}]
    if syncs_the_directory:
        program.sync(program.open(""))
    else:
        expected += [{"old": A + A}, {"old": A + A, "new": B}]
    states = program.states(old=B)
    assert len(states) == len(expected) and all(each in states for each in expected)


def test_a_write_that_the_trace_lacks_is_noticed(program):
    with pytest.raises(AssertionError, match="does not explain"):
        program.states(old=B)
