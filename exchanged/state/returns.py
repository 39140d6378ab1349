"""How often each message of a queue has come back. Sets by count, since a whole backlog may."""

from exchanged.state import runs
from exchanged.state.runs import Runs
from exchanged.state.sequence_set import SequenceSet


class Returns(dict[int, SequenceSet]):
    """None of the sets is empty."""

    __slots__ = ()

    def among(self, sequences: Runs) -> dict[int, Runs]:
        found = ((count, members.within(sequences)) for count, members in self.items())
        return {count: part for count, part in found if part}

    def forget(self, sequences: Runs) -> dict[int, Runs]:
        """Returns what it knew of them."""
        known = self.among(sequences)
        for count, part in known.items():
            self[count].remove(part)
            if not self[count]:
                del self[count]
        return known

    def count_one_more(self, sequences: Runs) -> None:
        known = self.forget(sequences)
        known[0] = runs.toggle(sequences, runs.join(known.values()))
        for count, part in known.items():
            self.put(count + 1, part)

    def put(self, count: int, sequences: Runs) -> None:
        if sequences:
            self.setdefault(count, SequenceSet()).add(sequences)
