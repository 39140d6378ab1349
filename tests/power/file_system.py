"""Follows traced system calls below one directory, and turns them into changes of the disk."""

from dataclasses import dataclass
from math import inf
from random import Random

from tests.power.disk import Cut, Directory, File, Node, read_tree

# LMDB writes its table of readers through a memory map, and rebuilds it at each start.
_MAPPED = "lock.mdb"


@dataclass
class _Descriptor:
    node: Node
    flags: str
    offset: int = 0


class FileSystem:
    """What is below `path` at the start counts as synced."""

    def __init__(self, path):
        self._path = path
        self._descriptors = {}
        # These include the ones that have been removed.
        self.nodes = []
        self.root = self._load("", read_tree(path))

    def follow(self, calls):
        """Takes all the calls of one process, which has ended."""
        self._descriptors = {}
        for call in calls:
            if call.name.startswith(("open", "mkdir", "rename", "unlink", "rmdir")):
                if any(self._path in (each, *each.parents) for each in call.paths):
                    self._by_path(call, *call.paths)
            elif call.descriptor[1].is_relative_to(self._path):
                self._by_descriptor(call, self._descriptors[call.descriptor[0]])
        everything = self.root.after(Cut(inf, Random(0), survival=1))
        missed = list(_differences(self._path, everything, read_tree(self._path)))
        assert not missed, f"the trace does not explain the content of {missed}"

    def _load(self, name, content):
        if isinstance(content, dict):
            node = Directory(name, {each: self._load(each, content[each]) for each in content})
        else:
            node = File(name, content)
        self.nodes.append(node)
        return node

    def _find(self, path):
        node = self.root
        for name in path.relative_to(self._path).parts:
            node = node.entries.get(name)
        return node

    def _by_path(self, call, path, target=None):
        def change(names):
            self._find(path.parent).change(call.began, call.ended, names)

        if call.name.startswith("open"):
            if not self._find(path):
                change({path.name: self._load(path.name, b"")})
            node = self._find(path)
            if "O_TRUNC" in call.arguments:
                node.resize(call.began, call.ended, 0)
            self._descriptors[call.result] = _Descriptor(node, call.arguments)
        elif call.name.startswith("mkdir"):
            change({path.name: self._load(path.name, {})})
        elif call.name.startswith("rename"):
            assert path.parent == target.parent, f"{path} was moved to another directory"
            change({path.name: None, target.name: self._find(path)})
        else:
            change({path.name: None})

    def _by_descriptor(self, call, descriptor):
        node, when = descriptor.node, (call.began, call.ended)
        match call.name:
            case "lseek":
                descriptor.offset = call.result
            case "write" | "writev":
                offset = node.size if "O_APPEND" in descriptor.flags else descriptor.offset
                self._write(call, descriptor, offset)
                descriptor.offset = offset + call.result
            case "pwrite64" | "pwritev":
                self._write(call, descriptor, call.number(-1))
            case "pwritev2":
                self._write(call, descriptor, call.number(-2))
            case "ftruncate":
                node.resize(*when, call.number(-1))
            case "fallocate":
                node.resize(*when, max(node.size, call.number(-2) + call.number(-1)))
            case "fsync" | "fdatasync":
                node.sync(call.name, *when)

    def _write(self, call, descriptor, offset):
        descriptor.node.write(call.began, call.ended, offset, b"".join(call.strings)[: call.result])
        if "SYNC" in descriptor.flags or call.arguments.endswith("SYNC"):
            descriptor.node.sync("O_DSYNC", call.began, call.ended)


def _differences(path, one, other):
    if isinstance(one, dict) and isinstance(other, dict):
        for name in one.keys() | other.keys():
            yield from _differences(path / name, one.get(name), other.get(name))
    elif one != other and path.name != _MAPPED:
        yield str(path)
