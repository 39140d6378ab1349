"""A disk that keeps only what POSIX promises, and the states that a power cut may leave on it.

A sync covers the changes of one file or directory that had ended when the sync began. A write
through an O_DSYNC descriptor covers only itself. Syncing a file does not save its name. Of the
changes that are not covered:

- each sector has its content of any time since, whatever the other sectors have;
- a file has its size of any time since, with zeros where nothing has arrived;
- each change to a directory is there or not, and a rename is one change.
"""

from dataclasses import dataclass
from typing import NamedTuple

SECTOR = 512


class Sync(NamedTuple):
    node: "Node"
    # The name of the system call, or "O_DSYNC".
    how: str
    began: int
    ended: int


@dataclass
class Change:
    began: int
    ended: int


@dataclass
class Write(Change):
    offset: int
    data: bytes


@dataclass
class Resize(Change):
    size: int


@dataclass
class Naming(Change):
    # The node that each name now has, or None.
    names: dict


@dataclass
class Cut:
    """Decides what survives. It counts what does not, so that a run can show what it has tried."""

    moment: int
    random: object
    # The chance of each unsynced change, or if `tears`, of each of its sectors.
    survival: float
    tears: bool = False
    # Says which syncs to treat as if they had never been made.
    ignores: object = lambda sync: False
    lost: int = 0
    torn: int = 0

    def spares(self):
        return self.random.random() < self.survival

    def spared_sectors(self, write):
        sectors = range(write.offset // SECTOR, -(-(write.offset + len(write.data)) // SECTOR))
        if self.tears:
            spared = [each for each in sectors if self.spares()]
        else:
            spared = sectors if self.spares() else []
        self.lost += not spared
        self.torn += 0 < len(spared) < len(sectors)
        return spared


class Node:
    def __init__(self, name):
        # The name that it was created with.
        self.name = name
        self.changes = []
        self.syncs = []

    def sync(self, how, began, ended):
        self.syncs.append(Sync(self, how, began, ended))

    def _changes_before(self, cut):
        """Each with whether it is synced."""
        syncs = [each for each in self.syncs if each.ended <= cut.moment and not cut.ignores(each)]
        whole = max((each.began for each in syncs if each.how != "O_DSYNC"), default=-1)
        single = {each.began for each in syncs if each.how == "O_DSYNC"}
        return [
            (each, each.ended <= whole or each.began in single)
            for each in self.changes
            if each.began < cut.moment
        ]


class File(Node):
    def __init__(self, name, content=b""):
        super().__init__(name)
        self.size = len(content)
        self._initial = content

    def write(self, began, ended, offset, data):
        self.changes.append(Write(began, ended, offset, data))
        self.size = max(self.size, offset + len(data))

    def resize(self, began, ended, size):
        self.changes.append(Resize(began, ended, size))
        self.size = size

    def after(self, cut):
        """Its content."""
        changes = self._changes_before(cut)
        # The size on the disk is that after this many changes.
        sized = max((count for count, (_, synced) in enumerate(changes, 1) if synced), default=0)
        sized = len(changes) if cut.spares() else cut.random.randint(sized, len(changes))
        cache, disk, size = bytearray(self._initial), bytearray(self._initial), len(self._initial)
        for count, (change, synced) in enumerate(changes, 1):
            if isinstance(change, Resize):
                _resize(cache, change.size)
                if count <= sized:
                    _resize(disk, change.size)
            else:
                _put(cache, change.offset, change.data)
                if synced:
                    _put(disk, change.offset, change.data)
                else:
                    for start in (SECTOR * each for each in cut.spared_sectors(change)):
                        _put(disk, start, cache[start : start + SECTOR])
            if count == sized:
                size = len(cache)
        _resize(disk, size)
        return disk


class Directory(Node):
    def __init__(self, name, entries=()):
        super().__init__(name)
        self.entries = dict(entries)
        self._initial = dict(entries)

    def change(self, began, ended, names):
        self.changes.append(Naming(began, ended, names))
        self.entries = _present(self.entries | names)

    def after(self, cut):
        """Its content: for each name, the content of that file or directory."""
        entries = dict(self._initial)
        for change, synced in self._changes_before(cut):
            if synced or cut.spares():
                entries |= change.names
            else:
                cut.lost += 1
        return {name: node.after(cut) for name, node in _present(entries).items()}


def read_tree(path):
    """The content of a real file or directory."""
    if path.is_dir():
        return {each.name: read_tree(each) for each in sorted(path.iterdir())}
    return path.read_bytes()


def write_tree(path, content):
    if isinstance(content, dict):
        path.mkdir()
        for name, each in content.items():
            write_tree(path / name, each)
    else:
        path.write_bytes(content)


def _present(entries):
    return {name: node for name, node in entries.items() if node}


def _put(content, offset, data):
    if len(content) < offset:
        _resize(content, offset)
    content[offset : offset + len(data)] = data


def _resize(content, size):
    content[size:] = bytes(max(0, size - len(content)))
