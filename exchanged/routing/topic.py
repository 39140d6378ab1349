"""The topic and x-jms-topic types: patterns in a trie."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate, pairwise
from operator import itemgetter
from sys import intern

from exchanged.errors import quote
from exchanged.routing.destinations import Destinations, DestinationSet, Matches, added, removed
from exchanged.routing.nearness import nearest, unlikeness
from exchanged.routing.router import (
    Arguments,
    Binding,
    Destination,
    Envelope,
    Explainer,
    Miss,
    Router,
)
from exchanged.routing.steps import Steps

_FAULTS_SHOWN = 3


class _Node:
    """There may be a million nodes, so one without literal children has no dictionary."""

    __slots__ = ("children", "destinations", "hash", "star")
    is_hash = False

    def __init__(self) -> None:
        self.children: dict[str, _Node] | None = None
        self.star: _Node | None = None
        self.hash: _Node | None = None
        # One for each binding whose pattern ends here.
        self.destinations: Destinations = ()

    def child(self, word: str) -> "_Node":
        """Creates the child if it is missing."""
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


class TopicRouter(Router):
    """A binding matches if its pattern does: `*` stands for one word, `#` for any number.

    Matching moves a set of trie nodes along the key, one word at a time. It never backtracks, so
    a node costs at most one step per word, however many `#` lead to it.
    """

    def __init__(self, arguments: Arguments) -> None:
        self._root = _Node()

    def add(self, binding: Binding) -> None:
        node = reduce(_Node.child, _path(binding.key), self._root)
        node.destinations = added(node.destinations, binding.destination)

    def remove(self, binding: Binding) -> None:
        path = _path(binding.key)
        nodes = list(accumulate(path, _Node.child, initial=self._root))
        nodes[-1].destinations = removed(nodes[-1].destinations, binding.destination)
        while path and nodes.pop().is_empty:
            nodes[-1].drop(path.pop())

    def match(self, message: Envelope) -> Matches:
        nodes = {self._root, self._root.hash or self._root}
        visited = 0
        for word in _words(message.routing_key):
            visited += len(nodes)
            reached = set()
            for node in nodes:
                if node.is_hash:
                    reached.add(node)
                # A `#` after a child may match no word at all, so it is reached with the child.
                if child := node.star:
                    reached.add(child)
                    if child.hash:
                        reached.add(child.hash)
                if node.children and (child := node.children.get(word)):
                    reached.add(child)
                    if child.hash:
                        reached.add(child.hash)
            nodes = reached
            if not nodes:
                break
        message.work += visited // 3
        found: list[Destination | DestinationSet] = []
        for node in nodes:
            found += node.destinations
        return found

    def explainer(self, message: Envelope) -> Explainer:
        return _TopicExplainer(message.routing_key)


class _TopicExplainer(Explainer):
    def __init__(self, routing_key: str) -> None:
        self._key = routing_key
        self._words = _words(routing_key)
        self._possible_words = {*self._words, "*", "#"}
        self._verdicts: dict[str, bool] = {}
        self._extra_cost = 0

    def cost(self, binding: Binding) -> int:
        cost, self._extra_cost = 1 + len(binding.key) // 50 + self._extra_cost, 0
        return cost

    def matches(self, binding: Binding) -> bool:
        pattern = binding.key
        if not self._possible_words.issuperset(_words(pattern)):
            return False
        if pattern not in self._verdicts:
            message = Envelope(self._key, b"")
            self._verdicts[pattern] = any(_router_of(pattern).match(message))
            self._extra_cost = 5 + len(pattern) // 2 + message.work
        return self._verdicts[pattern]

    def misses(self, bindings: Sequence[Binding], most: int) -> Steps[list[Miss]]:
        def cost(pattern: str) -> int:
            return 4 * (1 + len(self._words)) * (1 + pattern.count("."))

        return nearest(self._key, bindings, partial(_judge, self._words), cost, most)


def fits(pattern: str) -> Callable[[str], bool]:
    """Returns a function that tests routing keys against one pattern."""
    router = _router_of(pattern)
    return lambda routing_key: any(router.match(Envelope(routing_key, b"")))


def _router_of(pattern: str) -> TopicRouter:
    router = TopicRouter({})
    router.add(Binding("", Destination("queue", ""), pattern))
    return router


# A word of the pattern, and the word of the key in its place. None where there is none.
_Fault = tuple[str | None, str | None]
_Repair = tuple[float, tuple[_Fault, ...]]


def _judge(words: list[str], pattern: str) -> tuple[float, str]:
    """Returns the edit distance in words, and the edits. A word that is nearly right costs less."""

    def worse(repair: _Repair, cost: float, wanted: str | None, found: str | None) -> _Repair:
        # One more fault is kept than is shown, to tell whether there are more.
        return repair[0] + cost, (*repair[1], (wanted, found))[: _FAULTS_SHOWN + 1]

    # For each prefix of the key, the cheapest edits that make the pattern so far match it.
    row: list[_Repair] = [(0.0, ())]
    for word in words:
        row.append(worse(row[-1], 1, None, word))
    for wanted in _path(pattern):
        # If the key is a word short, an unmatched `*` is reported rather than a literal.
        lack = 0.9 if wanted == "*" else 1
        above, row = row, [row[0] if wanted == "#" else worse(row[0], lack, wanted, None)]
        for word, (before, here) in zip(words, pairwise(above), strict=True):
            if wanted == "#":
                ways = [here, row[-1]]
            else:
                if wanted not in ("*", word):
                    before = worse(before, 0.1 + 1.1 * unlikeness(wanted, word), wanted, word)
                ways = [before, worse(row[-1], 1, None, word), worse(here, lack, wanted, None)]
            row.append(min(ways, key=itemgetter(0)))
    cost, faults = row[-1]
    shown = [_describe(*fault) for fault in faults[:_FAULTS_SHOWN]]
    return cost, "; ".join(shown + ["and more"] * (len(faults) > _FAULTS_SHOWN))


def _describe(wanted: str | None, found: str | None) -> str:
    if wanted is None:
        return f"the pattern has no place for the key's word {quote(found or '')}"
    if found is None:
        return f"the key has no word for the pattern's {quote(wanted)}"
    hint = " (* and # are wildcards only as whole words)" * ("*" in wanted or "#" in wanted)
    return f"the pattern has {quote(wanted)} where the key has {quote(found)}{hint}"


def _words(key: str) -> list[str]:
    return key.split(".") if key else []


def _path(pattern: str) -> list[str]:
    """`#.#` means what `#` does. Folding it lets matching look only one step ahead."""
    words = _words(pattern)
    if "#.#" not in pattern:
        return words
    return [word for word, after in pairwise([*words, ""]) if not word == after == "#"]
