from hypothesis import given
from hypothesis import strategies as st

from exchanged.log import entries
from exchanged.log.block import BLOCK_BYTES, Block, Kind, pack
from exchanged.state import runs
from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2 import ConsumeResponse, Delivery

sequences = st.integers(1, 2**63) | st.integers(1, 300)
sizes = st.integers(0, 300) | st.integers(16_300, 16_400)


@given(st.dictionaries(sequences, sizes, max_size=5), st.integers(0, 300), st.integers(1, 2**62))
def test_entries_decode_as_what_protobuf_would_have_built(size_of, in_a_row, time):
    first = min(size_of, default=1)
    cases = sorted((dict.fromkeys(range(first, first + in_a_row), 1) | size_of).items())
    messages = [Message(body=b"x" * size) for _, size in cases]
    encoded = [each.SerializeToString() for each in messages]
    made = entries.encode(runs.of(dict(cases)), encoded, time)
    plain = ConsumeResponse()
    for (sequence, _), message in zip(cases, messages, strict=True):
        plain.deliveries.add(sequence=sequence, message=message).publish_time.FromNanoseconds(time)
    assert ConsumeResponse.FromString(b"".join(made)) == plain

    fields = Delivery(sequence=2**40, origin=3, redelivered=True, returns=200)
    amended = [entries.amended(entry, fields) for entry in made]
    for delivery in plain.deliveries:
        delivery.MergeFrom(fields)
    assert ConsumeResponse.FromString(b"".join(amended)) == plain
    assert list(map(entries.message_of, amended)) == encoded


@given(st.dictionaries(st.integers(1, 40), st.sampled_from([1, 20_000, 70_000]), min_size=1))
def test_blocks_are_small_and_give_back_each_item(sizes):
    items = {sequence: bytes([sequence]) * sizes[sequence] for sequence in sorted(sizes)}
    found = {}
    for made in pack(Kind.ENTRIES, 7, runs.of(items), list(items.values())):
        block = Block(made.data)
        held = {each: block.items(each, each + 1) for each in range(50) if block.end_of_run(each)}
        assert len(held) == 1 or sum(map(len, held.values())) <= BLOCK_BYTES
        assert (block.time, block.last) == (7, max(held))
        found |= held
    assert found == items
