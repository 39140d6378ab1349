"""Finds the bindings whose keys look most like a routing key, for explaining a miss."""

import re
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import islice, pairwise

from exchanged.routing.router import Binding, Miss

# Each way of guessing proposes this many keys for a close look, or fewer for a key of many words.
_GUESSES = 40
_GUESSED_WORDS = 400
# The key's rarest words narrow the keys down, until few enough are left to compare word by word.
_RARE_WORDS = 6
_SPLIT_KEYS = 2000


def nearest(
    routing_key: str,
    bindings: Sequence[Binding],
    judge: Callable[[str], tuple[float, str]],
    most: int,
) -> list[Miss]:
    """`judge` gives a key's distance and why it misses. It may be slow: few keys get that far."""
    verdicts = {key: judge(key) for key in _guess(routing_key, [each.key for each in bindings])}
    best = set(sorted(verdicts, key=lambda key: (verdicts[key][0], key))[:most])
    found = [binding for binding in bindings if binding.key in best]
    found.sort(key=lambda binding: verdicts[binding.key][0])
    return [Miss(binding, verdicts[binding.key][1]) for binding in islice(found, most)]


def unlikeness(a: str, b: str) -> float:
    """From 0 to 1, by the letters and pairs of letters that the two do not share."""
    ours, theirs = _pieces(a), _pieces(b)
    return len(ours ^ theirs) / (len(ours) + len(theirs))


@lru_cache(maxsize=512)
def _pieces(text: str) -> frozenset[object]:
    folded = text.casefold()
    return frozenset((*folded, *pairwise(f"\0{folded}\0")))


def _guess(routing_key: str, keys: list[str]) -> set[str]:
    """A slip leaves a key's start as it was, or its end, or most of its words.

    The keys are searched as one text, which is ten times as quick as a look at each.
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
    """Some of those that share the longest start with the key."""
    sizes = range(1, len(key) + 1)
    start = "\0" + key[: bisect_left(sizes, True, key=lambda size: f"\0{key[:size]}" not in text)]
    found = islice(re.finditer(f"{re.escape(start)}[^\0]*", text[:-1]), count)
    return [each[0][1:] for each in found]


def _sharing_words(text: str, keys: list[str], words: set[str], count: int) -> list[str]:
    for word in sorted(filter(text.__contains__, sorted(words)), key=text.count)[:_RARE_WORDS]:
        if len(keys) > _SPLIT_KEYS:
            keys = [key for key in keys if word in key] or keys
    known = words | {"*", "#"}

    def strangeness(key: str) -> int:
        parts = set(key.split("."))
        return len(parts - known) - len(parts & words)

    return sorted(keys[:_SPLIT_KEYS], key=strangeness)[:count]
