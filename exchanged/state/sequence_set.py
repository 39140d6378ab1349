"""A sorted set of sequences that stays small and fast with tens of millions of members.

A run of consecutive sequences takes the same memory whatever its length. Scattered sequences, as
when one stream of messages is spread over many queues, take one to three bytes each. That is
because only the newest runs (the tail) are kept as numbers, and the others are encoded in chunks.
"""

from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate

from exchanged.state import runs
from exchanged.state.runs import Runs
from exchanged.v1.snapshot_pb2 import Chunk

_TAIL_EDGES = 64
# A longer tail, for sequences that will soon be removed and so are not worth encoding.
_SHORT_LIVED_TAIL_EDGES = 1024
_CHUNK_EDGES = 256
_HEAD_EDGES = 16
# If the last chunk is smaller than this, the tail is merged into it when it is encoded, because
# each chunk has an overhead of about fifty bytes.
_FULL_CHUNK_BYTES = 256
_END = 1 << 64
# Empty sets share these, which must never be changed. Each queue has several sets, and most of them
# are always empty.
_NO_CHUNKS: list[bytes] = []
_NO_NUMBERS = array("Q")


class SequenceSet:
    __slots__ = ("_chunks", "_size", "_starts", "_tail")
    _tail_edges = _TAIL_EDGES

    def __init__(self) -> None:
        # `_chunks` has encoded runs, and no chunk is empty. `_starts` has the first sequence of
        # each chunk. `_tail` has the runs after the last chunk, and is empty only if the whole set
        # is.
        self._chunks, self._starts, self._tail = _NO_CHUNKS, _NO_NUMBERS, _NO_NUMBERS
        self._size = 0

    def __len__(self) -> int:
        return self._size

    def copy(self) -> "SequenceSet":
        """Returns a copy, which is cheap because it shares the encoded chunks."""
        twin = type(self)()
        if self._size:
            twin._chunks, twin._starts = self._chunks[:], self._starts[:]
            twin._tail, twin._size = self._tail[:], self._size
        return twin

    def dump(self) -> tuple[list[bytes], list[int]]:
        """Returns the whole set as encoded chunks, and the first sequence of each chunk."""
        if not self._tail:
            return [], []
        return [*self._chunks, _encode(self._tail.tolist())], [*self._starts, self._tail[0]]

    def load(self, chunks: Iterable[bytes], starts: Iterable[int], size: int | None) -> None:
        """Appends a piece of a dump without decoding it. Only the last piece has a `size`."""
        self._chunks, self._starts = [*self._chunks, *chunks], self._starts + array("Q", starts)
        if size is not None:
            self._size = size
            self._refill_tail()

    def add(self, added: Runs) -> None:
        """Adds sequences, none of which may be in the set already."""
        tail = self._tail
        if len(added) != 2 or (tail and added[0] < tail[-1]):
            self._change(added, runs.count(added))
            return
        # By far the most common case is a single run that comes after all the others.
        self._size += added[1] - added[0]
        if not tail:
            self._tail = array("Q", added)
        elif added[0] == tail[-1]:
            tail[-1] = added[1]
        else:
            tail.fromlist(added)
            self._encode_long_tail(self._tail_edges)

    @classmethod
    def encoded(cls, content: Runs) -> "SequenceSet":
        """Returns a set that is already encoded, so it is cheap to `extend` many sets with it."""
        made = cls()
        made.add(content)
        made._encode_long_tail(2)
        return made

    def extend(self, later: "SequenceSet") -> None:
        """Adds a set whose sequences are all higher. The two sets then share its encoded chunks."""
        if self._chunks is _NO_CHUNKS:
            self._chunks, self._starts = [], array("Q")
        if self._tail:
            self._chunks.append(_encode(self._tail.tolist()))
            self._starts.append(self._tail[0])
        self._chunks += later._chunks
        self._starts += later._starts
        self._tail = later._tail[:]
        self._size += later._size

    def remove(self, removed: Runs) -> None:
        """Removes sequences, all of which must be in the set."""
        tail = self._tail
        at = bisect_right(tail, removed[0]) if len(removed) == 2 and not self._chunks else 0
        if at % 2 and removed[1] <= tail[at]:
            # The usual case: one run, which lies within a run of the tail.
            start, end = removed
            before = [] if tail[at - 1] == start else [tail[at - 1], start]
            after = [] if tail[at] == end else [end, tail[at]]
            tail[at - 1 : at + 1] = array("Q", before + after)
            self._size -= end - start
            if before and after:
                self._encode_long_tail(self._tail_edges)
        elif removed:
            self._change(removed, -runs.count(removed))

    def lowest(self, start: int = 0) -> int | None:
        return next(iter(self.first(1, start) if start else self._starts or self._tail), None)

    def within(self, among: Runs) -> Runs:
        """Returns the sequences of `among` that are in the set."""
        if not (among and self._size):
            return []
        if len(among) > _CHUNK_EDGES:
            return runs.common(among, self.between(among[0], among[-1]))
        spans = zip(among[::2], among[1::2], strict=True)
        return [edge for start, end in spans for edge in self.between(start, end)]

    def first(self, size: int, start: int = 0) -> Runs:
        """Returns the lowest `size` sequences from `start` on, or all if there are fewer."""
        tail = self._tail
        if tail and not self._chunks and start <= tail[0] < tail[0] + size <= tail[1]:
            return [tail[0], tail[0] + size]
        found: Runs = []
        for piece in self._pieces(self._chunk_of(start)):
            part, _ = runs.split(runs.between(piece, start, _END), size)
            runs.extend(found, part)
            size -= runs.count(part)
            if not size:
                break
        return found

    def between(self, start: int = 0, end: int = _END) -> Runs:
        found: Runs = []
        for piece in self._pieces(self._chunk_of(start)):
            if piece and piece[0] >= end:
                break
            runs.extend(found, runs.between(piece, start, end))
        return found

    def _pieces(self, first_chunk: int = 0) -> Iterator[Runs]:
        for index in range(first_chunk, len(self._chunks)):
            yield _decode(self._chunks[index])
        yield self._tail.tolist()

    def _chunk_of(self, sequence: int) -> int:
        return max(0, bisect_right(self._starts, sequence) - 1)

    def _change(self, changed: Runs, growth: int) -> None:
        """Toggles `changed` in the tail and in each chunk that it touches.

        It works from the last chunk to the first, so that the indexes of the remaining chunks stay
        valid.
        """
        before = self._size
        border = self._tail[0] if self._chunks else 0
        self._change_tail(runs.between(changed, border, _END))
        changed = runs.between(changed, 0, border)
        while changed:
            index = self._chunk_of(changed[-1] - 1)
            border = self._starts[index] if index else 0
            old = _decode(self._chunks[index])
            new = self._toggled(old, runs.between(changed, border, _END))
            if not index and len(changed) == 2 and growth < 0 and len(new) > 2 * _HEAD_EDGES:
                # Messages leave from the head one by one, so a short first chunk is much cheaper.
                self._store(0, 1, new[_HEAD_EDGES:])
                self._store(0, 0, new[:_HEAD_EDGES])
            else:
                self._store(index, index + 1, new)
            changed = runs.between(changed, 0, border)
        self._refill_tail()
        if self._size != before + growth:
            raise ValueError("a sequence was added twice, or removed without being there")

    def _refill_tail(self) -> None:
        if self._chunks and not self._tail:
            self._starts.pop()
            self._tail = array("Q", _decode(self._chunks.pop()))

    def _change_tail(self, changed: Runs) -> None:
        tail = self._tail
        if not changed:
            return
        if not tail or changed[0] > tail[-1]:
            self._size += runs.count(changed)
            self._tail = tail + array("Q", changed)
        else:
            self._tail = array("Q", self._toggled(tail.tolist(), changed))
        # A queue that was empty usually has a consumer that keeps up, so allow a longer tail.
        self._encode_long_tail(self._tail_edges if tail else _SHORT_LIVED_TAIL_EDGES)

    def _encode_long_tail(self, most_edges: int) -> None:
        if len(tail := self._tail) > most_edges:
            start = end = len(self._chunks)
            content: Runs = []
            if self._chunks and len(self._chunks[-1]) < _FULL_CHUNK_BYTES:
                start, content = end - 1, _decode(self._chunks[-1])
            runs.extend(content, tail[:-2].tolist())
            self._store(start, end, content)
            self._tail = tail[-2:]

    def _toggled(self, old: Runs, changed: Runs) -> Runs:
        new = runs.toggle(old, changed)
        self._size += runs.count(new) - runs.count(old)
        return new

    def _store(self, start: int, end: int, content: Runs) -> None:
        """Replaces the chunks from `start` to `end` with `content`, in chunks of similar size."""
        if self._chunks is _NO_CHUNKS:
            self._chunks, self._starts = [], array("Q")
        pieces = max(1, len(content) // _CHUNK_EDGES)
        step = 2 * (len(content) // 2 // pieces + 1)
        cuts = range(0, len(content), step)
        self._chunks[start:end] = [_encode(content[cut : cut + step]) for cut in cuts]
        self._starts[start:end] = array("Q", [content[cut] for cut in cuts])


class ShortLivedSet(SequenceSet):
    """A SequenceSet that encodes less often, so it is faster but takes more memory."""

    __slots__ = ()
    _tail_edges = _SHORT_LIVED_TAIL_EDGES


def _encode(content: Runs) -> bytes:
    if 2 * runs.count(content) == len(content):
        return Chunk(singles=runs.steps(content[::2])).SerializeToString()
    return Chunk(steps=runs.steps(content)).SerializeToString()


def _decode(chunk: bytes) -> Runs:
    decoded = Chunk.FromString(chunk)
    if not decoded.singles:
        return list(accumulate(decoded.steps[:]))
    starts = list(accumulate(decoded.singles[:]))
    content = starts * 2
    content[::2], content[1::2] = starts, [start + 1 for start in starts]
    return content
