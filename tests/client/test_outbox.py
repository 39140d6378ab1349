import pytest

from exchanged.client import NotFound
from exchanged.client._outbox import BATCHES_IN_FLIGHT, Outbox
from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2 import PublishStreamResponse

KIB = 2**10


def holding(sizes):
    outbox = Outbox()
    for size in sizes:
        outbox.add(Message(body=bytes(size)), False)
    return outbox


@pytest.mark.parametrize(
    ("sizes", "frames"),
    [
        ([1], [1]),
        ([1] * 2_500, [1_000, 1_000, 500]),
        ([400 * KIB] * 5, [2, 2, 1]),
        ([1, 2_000 * KIB, 1], [1, 1, 1]),
        ([1] * 9_000, [1_000] * BATCHES_IN_FLIGHT),
    ],
)
def test_frames_are_bounded_in_count_in_bytes_and_in_flight(sizes, frames):
    assert [len(batch.messages) for batch in iter(holding(sizes).next_to_send, None)] == frames


@pytest.mark.parametrize(("size", "fitting"), [(1, 10_000), (1_024 * KIB - 16, 32)])
def test_a_publisher_past_the_window_waits_for_the_oldest_confirm(size, fitting):
    outbox = holding([size] * fitting)
    assert outbox.congestion() is None
    outbox.add(Message(body=bytes(size)), False)
    congestion = outbox.congestion()
    assert not congestion.is_open()
    outbox.next_to_send()
    outbox.confirm_oldest(PublishStreamResponse())
    assert congestion.is_open()
    assert outbox.congestion() is None


def test_unseen_failures_are_all_counted_however_many_differ():
    outbox = Outbox()
    for n in range(500):
        outbox.add(Message(), False)
        outbox.fail_all(NotFound(f"failure {n}"))
    with pytest.raises(NotFound, match=r"(?s)failure 0.*: 500"):
        outbox.raise_unseen()
