"""Counts how often each message of a queue has been returned to it, either by a requeue or because
its consumer went away.

There is one set of sequences for each count, and not a counter for each message, because a whole
backlog may be returned.
"""

from exchanged.state import runs
from exchanged.state.runs import Runs
from exchanged.state.sequence_set import SequenceSet


class Returns(dict[int, SequenceSet]):
    """Maps each count to the messages that have it. None of the sets is empty."""

    __slots__ = ()

    def among(self, sequences: Runs) -> dict[int, Runs]:
        found = ((count, members.within(sequences)) for count, members in self.items())
        return {count: part for count, part in found if part}

    def forget(self, sequences: Runs) -> dict[int, Runs]:
        """Removes the sequences, and returns them grouped by the counts that they had."""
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
