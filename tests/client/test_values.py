from datetime import UTC, datetime, timedelta, timezone

import pytest
from google.protobuf.timestamp_pb2 import Timestamp

from exchanged.client._messages import encode
from exchanged.client._values import read_time


def nested(depth):
    value = 1
    for level in range(depth):
        value = [value] if level % 2 else {"k": value}
    return value


def test_every_kind_of_header_value_arrives_as_it_was_sent(client):
    headers = {
        "none": None,
        "text": "café",
        "empty text": "",
        "zero": 0,
        "smallest": -(2**63),
        "largest": 2**63 - 1,
        "float": 1.0,
        "true": True,
        "false": False,
        "bytes": b"\xff\x00",
        "time": datetime(2031, 5, 4, 3, 2, 1, 999_999, tzinfo=timezone(timedelta(hours=8))),
        "epoch": datetime(1970, 1, 1, tzinfo=UTC),
        "before the epoch": datetime(1969, 12, 31, 23, 59, 59, 1, tzinfo=UTC),
        "list": [1, "a", None, []],
        "empty list": [],
        "table": {"a": {"b": None}},
        "empty table": {},
        "deep": nested(16),
    }
    client.publish("", "q", headers=headers)
    received = next(client.consume("q")).headers
    assert received == headers
    assert {key: type(value) for key, value in received.items()} == {
        key: type(value) for key, value in headers.items()
    }


@pytest.mark.parametrize(
    ("properties", "error", "words"),
    [
        ({"headers": {"n": 2**63}}, ValueError, r"headers\['n'\] does not fit"),
        ({"headers": {"n": [0, -(2**63) - 1]}}, ValueError, r"headers\['n'\]\[1\] does not fit"),
        ({"headers": {"t": datetime(2030, 1, 1)}}, ValueError, "naive"),
        ({"headers": {"d": nested(17)}}, ValueError, "more than 16 deep"),
        ({"headers": {"s": {1}}}, TypeError, "of type set"),
        ({"headers": {1: "a"}}, TypeError, "keys must be str"),
        ({"delay": 3}, TypeError, "timedelta"),
        ({"delay": timedelta(1), "headers": {"x-delay": 1}}, ValueError, "not both"),
        ({"body": "text"}, TypeError, "must be bytes"),
    ],
)
def test_a_value_that_cannot_be_sent_is_named(properties, error, words):
    with pytest.raises(error, match=words):
        encode("", "q", **({"body": b""} | properties))


@pytest.mark.parametrize(
    ("microseconds", "milliseconds"), [(0, 0), (1, 1), (1000, 1), (1001, 2), (-1, 0)]
)
def test_a_delay_is_rounded_up_to_milliseconds(microseconds, milliseconds):
    message = encode("", "q", b"", delay=timedelta(microseconds=microseconds))
    assert message.headers["x-delay"].int_value == milliseconds


@pytest.mark.parametrize(
    ("seconds", "nearest"),
    [(2**63 - 1, datetime.max), (10**12, datetime.max), (-(2**63), datetime.min)],
)
def test_a_time_beyond_pythons_range_reads_as_the_nearest_one(seconds, nearest):
    assert read_time(Timestamp(seconds=seconds)) == nearest.replace(tzinfo=UTC)
