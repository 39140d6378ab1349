"""The quick conversions of headers and properties, against the plain ones."""

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from exchanged.amqp import headers, properties, tables
from exchanged.amqp.errors import AmqpError
from exchanged.errors import Refused
from exchanged.v1.message_pb2 import Message
from tests.amqp import spec
from tests.amqp.test_exact_properties import CASES, HEADERS, nested

names = st.sampled_from([b"", b"a", b"b", b"\xfe", b"\xff", "é".encode()]) | st.binary(max_size=3)
numbers = st.sampled_from(list(zip("tbBsuIifDlLdT", "1112244458888", strict=True))).flatmap(
    lambda kind: st.binary(min_size=int(kind[1]), max_size=int(kind[1])).map(
        kind[0].encode().__add__
    )
)
strings = st.binary(max_size=4) | st.text(max_size=4) | st.integers(110, 135).map("x".__mul__)
values = st.recursive(
    st.none() | numbers | strings.map(lambda text: b"S" + spec.long(text)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=3),
    max_leaves=4,
)
any_tables = st.lists(st.tuples(names, values), max_size=5).map(lambda each: spec.table(each)[4:])


def plainly(table):
    tables.decode(table, (message := Message()).headers)
    return message


def quickly(table):
    return Message.FromString(headers.to_protobuf(table))


def outcome(convert, table):
    try:
        return convert(table).SerializeToString(deterministic=True)
    except (AmqpError, Refused) as error:
        return type(error), error.detail


@settings(max_examples=200)
@given(any_tables)
@example(spec.table(nested(18))[4:])
def test_a_table_converts_as_it_does_the_plain_way(table):
    assert outcome(quickly, table) == outcome(plainly, table)


@settings(max_examples=200)
@given(any_tables, st.integers(0, 1000), st.integers(0, 4), st.binary(max_size=2))
def test_a_damaged_table_is_converted_or_refused_as_it_is_the_plain_way(table, at, cut, noise):
    at %= len(table) + 1
    for damaged in (table[:at], table[:at] + noise + table[at + cut :]):
        assert outcome(quickly, damaged) == outcome(plainly, damaged)


@pytest.mark.parametrize("name", HEADERS)
def test_unusual_tables_convert_as_they_do_the_plain_way(name):
    table = spec.table(HEADERS[name])[4:]
    assert outcome(quickly, table) == outcome(plainly, table)


@pytest.mark.parametrize("reply_to", ["", "elsewhere"])
def test_what_is_remembered_of_a_publish_is_what_encoding_gives(reply_to):
    for case in CASES.values():
        fields = properties.to_fields(spec.properties(**case), reply_to)
        expected = spec.properties(**case | ({"reply_to": reply_to} if reply_to else {}))
        assert properties.from_fields(fields) == expected
        assert properties.encode(Message.FromString(fields), fields) == expected


def test_a_remembered_encoding_is_not_sent_for_fields_that_differ_from_it():
    message = Message.FromString(properties.to_fields(spec.properties(user_id="admin")))
    message.amqp.ClearField("user_id")
    assert properties.from_fields(message.SerializeToString()) == spec.properties()


def test_remembered_conversions_take_bounded_memory():
    for number in range(100):
        properties.to_fields(spec.properties(headers={"n": number, "long": "x" * 100_000}))
    for recent in (properties._recent_fields, properties._recent_encodings):
        assert sum(map(len, [*recent, *recent.values()])) <= 4 << 20
