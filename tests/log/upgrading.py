"""Upgrades the data directory of format 1, and keeps every state that a kill could leave."""

import mmap
import shutil
import sys
from contextlib import closing

from exchanged.log.directory import Catalog, DataDirectory
from tests.fixtures import format_1
from tests.rig import Rig

_TRACED = ("log/directory.py", "log/store.py")


def unpack(directory):
    shutil.unpack_archive(format_1.FIXTURE.with_suffix(".tar.xz"), directory)
    return directory / "data"


def store_in(directory):
    return Catalog.read(directory).paths(directory)["/"]


def files_in(directory):
    """The lock files hold no data."""
    files = (each for each in directory.rglob("*") if each.is_file() and each.stem != "lock")
    return {each.relative_to(directory): each.read_bytes() for each in files}


def upgrade(directory):
    """Opens it as a daemon does, and commits a declaration."""
    with closing(DataDirectory(directory)) as opened:
        rig = Rig(opened.vhosts()["/"])
        with closing(rig.store):
            rig.queue("after the upgrade")


def states_left_by_kills(scratch):
    """A directory for each distinct state, from untouched to upgraded.

    A kill leaves the files as the kernel has them, so they are copied at each line of the code that
    writes them. LMDB's commit is a single line, so the state inside it is built by hand: all the
    new pages, but the two old meta pages.
    """
    directory = unpack(scratch)
    data_file = store_in(directory).relative_to(directory) / "data.mdb"
    states = [files_in(directory)]

    def trace(frame, event, argument):
        if not frame.f_code.co_filename.endswith(_TRACED):
            return None
        if (files := files_in(directory)) != (last := states[-1]):
            if files[data_file] != last[data_file]:
                meta = 2 * mmap.PAGESIZE
                states.append(last | {data_file: last[data_file][:meta] + files[data_file][meta:]})
            states.append(files)
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        upgrade(directory)
    finally:
        sys.settrace(previous)
    assert states[-1] == files_in(directory)
    for number, files in enumerate(states):
        for name, content in files.items():
            (file := scratch / f"{number}" / name).parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)
    return [scratch / f"{number}" for number in range(len(states))]
