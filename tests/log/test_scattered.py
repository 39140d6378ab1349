import random

import pytest

from exchanged.log import entries, scattered
from exchanged.log.block import BLOCK_BYTES, Kind, pack
from exchanged.log.scattered import ScatteredEntries
from exchanged.state import runs

SEQUENCES = [5, 300, 310, 320, 400, 900]
ITEMS = {n: b"%d " % n * (20_000 if n == 600 else n // 4) for n in runs.each(SEQUENCES)}
BLOCKS = list(pack(Kind.ENTRIES, 0, SEQUENCES, list(ITEMS.values())))


def test_a_run_of_messages_may_span_blocks():
    messages = [b"%1000d" % n for n in range(200)]
    blocks = list(pack(Kind.ENTRIES, 0, [1, 201], entries.encode([1, 201], messages, 0)))
    reader = ScatteredEntries(lambda sequence: next(b for b in blocks if b.last >= sequence))
    assert (reader.messages(10, 180), reader.messages(200, 1)) == (messages[9:189], messages[199:])


@pytest.mark.parametrize("kept", [2 * BLOCK_BYTES, 1 << 30])
def test_entries_come_in_the_order_asked_for_and_a_kept_block_is_read_once(kept, monkeypatch):
    def read(sequence):
        reads.append(sequence)
        return next(block for block in BLOCKS if block.last >= sequence)

    monkeypatch.setattr(scattered, "_KEPT_BYTES", kept)
    reads, order = [], random.Random(1).sample(list(ITEMS), len(ITEMS))
    counts, pieces = zip(*ScatteredEntries(read).pieces(order), strict=True)
    assert (sum(counts), b"".join(pieces)) == (len(order), b"".join(map(ITEMS.get, order)))
    assert all(n == 1 or len(piece) <= BLOCK_BYTES for n, piece in zip(counts, pieces, strict=True))
    assert (len(reads) == len(BLOCKS)) == (kept == 1 << 30)
