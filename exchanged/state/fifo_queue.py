"""The ordinary kind of queue, which delivers in order of sequence."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Self

from exchanged.state import runs
from exchanged.state.queue import Queue
from exchanged.state.queue_settings import QueueSettings
from exchanged.state.runs import Runs
from exchanged.state.sequence_set import SequenceSet
from exchanged.v1 import topology_pb2
from exchanged.v1.snapshot_pb2 import QueueImage

_CHUNKS_PER_IMAGE = 512


class FifoQueue(Queue):
    __slots__ = ("_delivered_below", "_ready")

    def __init__(self, declaration: topology_pb2.Queue, settings: QueueSettings) -> None:
        super().__init__(declaration, settings)
        self._ready = SequenceSet()
        # Messages arrive in ascending order and the lowest is delivered first, so exactly those
        # below this sequence have been delivered before.
        self._delivered_below = 0

    @property
    def ready_count(self) -> int:
        return len(self._ready)

    def upcoming(self, count: int, start: int = 0) -> Runs:
        return self._ready.first(count, start)

    def oldest_ready(self, start: int = 0) -> int | None:
        return self._ready.lowest(start)

    def ready_among(self, sequences: Runs) -> Runs:
        return self._ready.within(sequences)

    def delivered_among(self, sequences: Runs) -> Runs:
        if not sequences or sequences[0] >= self._delivered_below:
            return []
        return runs.between(sequences, 0, self._delivered_below)

    def mark_delivered(self, sequences: Runs) -> None:
        self._delivered_below = max(self._delivered_below, sequences[-1])

    def _add_ready(self, sequences: Runs | SequenceSet) -> None:
        if isinstance(sequences, SequenceSet):
            self._ready.extend(sequences)
        else:
            self._ready.add(sequences)

    def _remove_ready(self, sequences: Runs | None) -> None:
        if sequences is None:
            self._ready = SequenceSet()
        else:
            self._ready.remove(sequences)

    def copy(self) -> Self:
        twin = super().copy()
        twin._ready, twin._delivered_below = self._ready.copy(), self._delivered_below
        return twin

    def _save_ready(self) -> Iterator[QueueImage]:
        chunks, starts = self._ready.dump()
        last = QueueImage(last=True, ready=len(self._ready), delivered_below=self._delivered_below)
        cuts = range(0, len(chunks) or 1, _CHUNKS_PER_IMAGE)
        for cut in cuts:
            image = last if cut == cuts[-1] else QueueImage()
            image.chunks.extend(chunks[cut : cut + _CHUNKS_PER_IMAGE])
            image.starts.extend(starts[cut : cut + _CHUNKS_PER_IMAGE])
            yield image

    def _restore_ready(self, image: QueueImage) -> None:
        chunks = map(_shared, image.chunks)
        self._ready.load(chunks, image.starts, image.ready if image.last else None)
        self._delivered_below = image.delivered_below


@lru_cache(maxsize=1024)
def _shared(chunk: bytes) -> bytes:
    """Interns a chunk, so that the equal chunks of a fanout's queues are in memory only once."""
    return chunk
