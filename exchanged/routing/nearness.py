"""Finds the bindings whose keys look most like a routing key, for explaining a miss."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import islice, pairwise

from exchanged.routing.router import Binding, Miss

# Each way of guessing proposes this many keys for a close look, or fewer for a key of many words.
_GUESSES = 40
_GUESSED_WORDS = 400


def nearest(
    routing_key: str,
    bindings: Sequence[Binding],
    judge: Callable[[str], tuple[float, str]],
    most: int,
) -> list[Miss]:
    """`judge` gives a key's distance and why it misses. It may be slow: few keys get that far."""
    verdicts = {key: judge(key) for key in _guess(routing_key, {each.key for each in bindings})}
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


def _guess(routing_key: str, keys: set[str]) -> set[str]:
    """A slip leaves a key's start as it was, or its end, or most of its words."""
    words = routing_key.split(".")
    count = min(_GUESSES, _GUESSED_WORDS // len(words))
    if len(keys) <= 3 * count:
        return keys
    forwards = sorted(keys)
    backwards = sorted([key[::-1] for key in forwards])
    own = set(words)
    known = own | {"*", "#"}

    def strangeness(key: str) -> int:
        parts = set(key.split("."))
        return len(parts - known) - len(parts & own)

    return {
        *_around(forwards, routing_key, count),
        *(key[::-1] for key in _around(backwards, routing_key[::-1], count)),
        *sorted(forwards, key=strangeness)[:count],
    }


def _around(ordered: list[str], key: str, count: int) -> list[str]:
    place = bisect_left(ordered, key)
    return ordered[max(0, place - count // 2) : place + count // 2]
