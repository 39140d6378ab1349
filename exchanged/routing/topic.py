"""The topic and x-jms-topic types: patterns in a trie."""

from collections.abc import Iterable
from sys import intern

from exchanged.routing.router import Arguments, Binding, Destination, Destinations, Envelope, Router


class _Node:
    __slots__ = ("children", "destinations", "is_hash")

    def __init__(self, is_hash: bool) -> None:
        self.children: dict[str, _Node] = {}
        self.destinations = Destinations()
        self.is_hash = is_hash


class TopicRouter(Router):
    """A binding matches if its pattern does: `*` stands for one word, `#` for any number.

    Matching moves a set of trie nodes along the key, one word at a time. It never backtracks, so
    a node costs at most one step per word, however many `#` lead to it.
    """

    def __init__(self, arguments: Arguments) -> None:
        self._root = _Node(is_hash=False)

    def add(self, binding: Binding) -> None:
        node = self._root
        for word in _path(binding.key):
            if word not in node.children:
                node.children[intern(word)] = _Node(is_hash=word == "#")
            node = node.children[word]
        node.destinations.add(binding.destination)

    def remove(self, binding: Binding) -> None:
        path = _path(binding.key)
        nodes = [self._root]
        for word in path:
            nodes.append(nodes[-1].children[word])
        nodes[-1].destinations.remove(binding.destination)
        while path and not nodes[-1].destinations and not nodes[-1].children:
            nodes.pop()
            del nodes[-1].children[path.pop()]

    def match(self, message: Envelope) -> Iterable[Destination]:
        nodes = _with_hashes([self._root])
        for word in _words(message.routing_key):
            reached = []
            for node in nodes:
                if node.is_hash:
                    reached.append(node)
                if word in node.children:
                    reached.append(node.children[word])
                if "*" in node.children:
                    reached.append(node.children["*"])
            if not reached:
                return ()
            nodes = _with_hashes(reached)
        return [destination for node in nodes for destination in node.destinations]


def _with_hashes(nodes: list[_Node]) -> set[_Node]:
    """Adds the nodes that a `#` reaches by matching no word."""
    found = set(nodes)
    for node in nodes:
        if "#" in node.children:
            found.add(node.children["#"])
    return found


def _words(key: str) -> list[str]:
    return key.split(".") if key else []


def _path(pattern: str) -> list[str]:
    """`#.#` means what `#` does. Folding it lets `_with_hashes` look only one step ahead."""
    path: list[str] = []
    for word in _words(pattern):
        if word != "#" or path[-1:] != ["#"]:
            path.append(word)
    return path
