"""The topic and x-jms-topic types: patterns in a trie."""

from collections.abc import Iterable
from functools import lru_cache, reduce
from itertools import accumulate, pairwise
from sys import intern

from exchanged.routing.router import Arguments, Binding, Destination, Envelope, Router


class _Node:
    """Most nodes have no literal child, and then no dictionary: there may be a million of them."""

    __slots__ = ("children", "destinations", "hash", "star")
    is_hash = False

    def __init__(self) -> None:
        self.children: dict[str, _Node] | None = None
        self.star: _Node | None = None
        self.hash: _Node | None = None
        # One for each binding whose pattern ends here.
        self.destinations: tuple[Destination, ...] = ()

    def child(self, word: str) -> "_Node":
        """Makes it if need be."""
        if word == "*":
            node = self.star = self.star or _Node()
        elif word == "#":
            node = self.hash = self.hash or _HashNode()
        else:
            self.children = self.children or {}
            node = self.children.get(word) or self.children.setdefault(intern(word), _Node())
        return node

    def drop(self, word: str) -> None:
        if word == "*":
            self.star = None
        elif word == "#":
            self.hash = None
        elif self.children:
            del self.children[word]

    @property
    def is_empty(self) -> bool:
        return not (self.destinations or self.children or self.star or self.hash)


class _HashNode(_Node):
    __slots__ = ()
    is_hash = True


@lru_cache(maxsize=16_384)
def _alone(destination: Destination) -> tuple[Destination, ...]:
    """Shared by the many nodes that lead only there."""
    return (destination,)


class TopicRouter(Router):
    """A binding matches if its pattern does: `*` stands for one word, `#` for any number.

    Matching moves a set of trie nodes along the key, one word at a time. It never backtracks, so
    a node costs at most one step per word, however many `#` lead to it.
    """

    def __init__(self, arguments: Arguments) -> None:
        self._root = _Node()

    def add(self, binding: Binding) -> None:
        node = reduce(_Node.child, _path(binding.key), self._root)
        node.destinations += _alone(binding.destination)

    def remove(self, binding: Binding) -> None:
        path = _path(binding.key)
        nodes = list(accumulate(path, _Node.child, initial=self._root))
        remaining = list(nodes[-1].destinations)
        remaining.remove(binding.destination)
        nodes[-1].destinations = tuple(remaining)
        while path and nodes.pop().is_empty:
            nodes[-1].drop(path.pop())

    def match(self, message: Envelope) -> Iterable[Destination]:
        nodes = {self._root, self._root.hash or self._root}
        for word in _words(message.routing_key):
            reached = set()
            for node in nodes:
                if node.is_hash:
                    reached.add(node)
                for child in (node.star, node.children.get(word) if node.children else None):
                    if child:
                        # A `#` after it may match no word at all.
                        reached.update((child, child.hash or child))
            if not reached:
                return ()
            nodes = reached
        return [destination for node in nodes for destination in node.destinations]


def _words(key: str) -> list[str]:
    return key.split(".") if key else []


def _path(pattern: str) -> list[str]:
    """`#.#` means what `#` does. Folding it lets matching look only one step ahead."""
    words = _words(pattern)
    if "#.#" not in pattern:
        return words
    return [word for word, after in pairwise([*words, ""]) if not word == after == "#"]
