"""The record of what has been released, and its comparison with the present tree.

Each line of a file in `record/` is one fact, as `subject: property`. A tree is compatible if every
recorded fact is still true of it. Facts are small, so that an addition leaves the old ones true.
"""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

DIRECTORY = Path(__file__).with_name("record")
_REQUIRES = ": requires "
_NOTHING = "nothing"


def requires(subject: str, names: Iterable[str]) -> str:
    """The one fact that is not compared as text: a later version may require less, never more."""
    return subject + _REQUIRES + (", ".join(sorted(names)) or _NOTHING)


def read(kind: str, directory: Path = DIRECTORY) -> set[str]:
    return set((directory / f"{kind}.txt").read_text().splitlines())


def extend(kind: str, observed: set[str], directory: Path = DIRECTORY) -> int:
    """Returns how many facts were new."""
    file = directory / f"{kind}.txt"
    recorded = read(kind, directory) if file.exists() else set()
    facts = sorted(recorded | observed, key=lambda fact: fact.split(": ", 1))
    file.write_text("".join(f"{fact}\n" for fact in facts))
    return len(observed - recorded)


def breaks(recorded: set[str], observed: set[str]) -> list[str]:
    """A line for each recorded fact that is no longer true, with what has taken its place."""
    present = defaultdict(set)
    for fact in observed:
        present[_subject(fact)].add(fact)
    found = []
    for fact in sorted(recorded - observed):
        now = present[_subject(fact)]
        if not any(_requires_no_more(each, fact) for each in now):
            instead = "; ".join(each.partition(": ")[2] for each in sorted(now - recorded))
            found.append(f"{fact}  ({f'now: {instead}' if instead else 'gone'})")
    return found


def _subject(fact: str) -> str:
    return fact.partition(": ")[0]


def _requires_no_more(now: str, then: str) -> bool:
    if _REQUIRES not in now or _REQUIRES not in then:
        return False
    names_now, names_then = (set(each.partition(_REQUIRES)[2].split(", ")) for each in (now, then))
    return names_now - {_NOTHING} <= names_then
