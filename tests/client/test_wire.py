import pytest
from hypothesis import given
from hypothesis import strategies as st

from exchanged.client._wire import encode_frame, encode_plain
from exchanged.v1.message_pb2 import Message
from exchanged.v1.messaging_pb2 import PublishStreamRequest


def assert_encoded_as_by_protobuf(vhost, fields):
    messages = [Message(exchange=e, routing_key=key, body=body) for e, key, body in fields]
    frame = encode_frame(vhost, [encode_plain(*each) for each in fields])
    assert frame == PublishStreamRequest(vhost=vhost, messages=messages).SerializeToString()


@given(st.text(), st.lists(st.tuples(st.text(), st.text(), st.binary(max_size=300))))
def test_a_frame_is_encoded_as_protobuf_would(vhost, fields):
    assert_encoded_as_by_protobuf(vhost, fields)


@pytest.mark.parametrize("step", [2**7, 2**14, 2**21])
def test_lengths_are_right_where_they_take_another_byte(step):
    assert_encoded_as_by_protobuf("/", [("", "", bytes(n)) for n in range(step - 6, step + 2)])
