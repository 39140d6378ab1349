"""Finds the bindings whose keys look most like a routing key, for explaining a miss."""

import re
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import lru_cache
from heapq import nsmallest
from itertools import islice, pairwise

from exchanged.routing.router import Binding, Miss
from exchanged.routing.steps import Steps, map_in_steps, slices

# Each heuristic proposes this many candidates, or fewer if the routing key has many words.
_GUESSES = 40
_GUESSED_WORDS = 400
# The routing key's rarest words filter the keys until few enough are left to split into words.
_RARE_WORDS = 6
_SPLIT_KEYS = 2000


def nearest(
    routing_key: str,
    bindings: Sequence[Binding],
    judge: Callable[[str], tuple[float, str]],
    cost: Callable[[str], int],
    most: int,
) -> Steps[list[Miss]]:
    """`judge` returns a binding key's distance and why it misses, and `cost` estimates the time
    that takes. It may be slow, since it is given only a few candidates."""
    keys: list[str] = []
    for some in slices(bindings):
        keys += {each.key: None for each in some}
        yield len(some) // 8
    keys = yield from _candidates(routing_key, keys)
    verdicts = dict(zip(keys, (yield from map_in_steps(judge, keys, cost)), strict=True))
    best = set(sorted(verdicts, key=lambda key: (verdicts[key][0], key))[:most])
    found: list[Binding] = []
    for some in slices(bindings):
        found += [each for each in some if each.key in best]
        found = nsmallest(most, found, key=lambda each: verdicts[each.key][0])
        yield len(some) // 8
    return [Miss(binding, verdicts[binding.key][1]) for binding in found]


def _candidates(routing_key: str, keys: list[str]) -> Steps[list[str]]:
    """Takes the best guesses of each slice of the keys, then the best of those, and so on."""
    words = routing_key.count(".") + 1
    while True:
        kept: list[str] = []
        parts = list(slices(keys))
        for some in parts:
            kept += sorted(_guess(routing_key, some))
            yield len(some) // 2 + sum(map(len, some)) * (10 + words) // 1000
        if len(parts) <= 1:
            return kept
        keys = kept


def unlikeness(a: str, b: str) -> float:
    """Returns the share, from 0 to 1, of letters and pairs of letters that only one text has."""
    ours, theirs = _pieces(a), _pieces(b)
    return len(ours ^ theirs) / (len(ours) + len(theirs))


@lru_cache(maxsize=512)
def _pieces(text: str) -> frozenset[object]:
    folded = text.casefold()
    return frozenset((*folded, *pairwise(f"\0{folded}\0")))


def _guess(routing_key: str, keys: Sequence[str]) -> set[str]:
    """Picks the keys that share a prefix, a suffix or most words with the routing key, since a
    typing mistake leaves one of those intact.

    The keys are searched as one text, which is ten times as quick as testing each.
    """
    words = routing_key.split(".")
    count = min(_GUESSES, _GUESSED_WORDS // len(words))
    if len(keys) <= 3 * count:
        return set(keys)
    text = "\0".join(["", *keys, ""])
    return {
        *_starting_alike(text, routing_key, count),
        *(key[::-1] for key in _starting_alike(text[::-1], routing_key[::-1], count)),
        *_sharing_words(text, keys, set(words), count),
    }


def _starting_alike(text: str, key: str, count: int) -> list[str]:
    """Returns up to `count` of the keys in the text that share the longest prefix with `key`."""
    sizes = range(1, len(key) + 1)
    start = "\0" + key[: bisect_left(sizes, True, key=lambda size: f"\0{key[:size]}" not in text)]
    found = islice(re.finditer(f"{re.escape(start)}[^\0]*", text[:-1]), count)
    return [each[0][1:] for each in found]


def _sharing_words(text: str, keys: Sequence[str], words: set[str], count: int) -> list[str]:
    for word in sorted(filter(text.__contains__, sorted(words)), key=text.count)[:_RARE_WORDS]:
        if len(keys) > _SPLIT_KEYS:
            keys = [key for key in keys if word in key] or keys
    known = words | {"*", "#"}

    def strangeness(key: str) -> int:
        parts = set(key.split("."))
        return len(parts - known) - len(parts & words)

    return sorted(keys[:_SPLIT_KEYS], key=strangeness)[:count]
