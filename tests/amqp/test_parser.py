"""The door's parser, against the separate encoder in spec.py and against damaged bytes."""

import itertools
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from exchanged.amqp import frames, methods, properties, tables
from exchanged.amqp.errors import AmqpError
from exchanged.amqp.methods import Method
from exchanged.v1.message_pb2 import Message, ValueTable
from tests import wire
from tests.amqp import fuzz, spec

quick = settings(max_examples=60)

names = st.text(max_size=8)
plain_values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(1 << 63), (1 << 63) - 1)
    | st.floats(allow_nan=False)
    | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=3),
    max_leaves=6,
)
plain_tables = st.dictionaries(names, plain_values, max_size=3)
FIELDS = {
    "?": st.booleans(),
    "s": names,
    "S": st.binary(max_size=8),
    "F": plain_tables,
    **{
        kind: st.integers(0, 256**size - 1) for kind, size in zip("BHIQ", (1, 2, 4, 8), strict=True)
    },
}
any_frames = st.lists(st.tuples(FIELDS["B"], FIELDS["H"], st.binary(max_size=20)), max_size=6)
any_properties = st.fixed_dictionaries(
    {},
    optional={name: FIELDS[kind] for name, kind in spec.PROPERTIES.items()}
    | {"expiration": st.integers(0, 10**9).map(str)},
)


def cut(stream, places):
    edges = [0, *sorted(places), len(stream)]
    return [stream[start:end] for start, end in itertools.pairwise(edges)]


@quick
@given(any_frames, st.lists(st.integers(0, 170)))
def test_frames_come_out_as_they_went_in_however_the_stream_is_cut(sent, places):
    stream = b"".join(spec.frame(*each) for each in sent)
    assert fuzz.frames_of(cut(stream, places)) == (sent, None)


@quick
@given(any_frames, st.binary(max_size=40), st.lists(st.integers(0, 210)))
def test_cuts_make_no_difference_to_a_broken_stream(sent, noise, places):
    stream = b"".join(spec.frame(*each) for each in sent) + noise
    found, _ = whole = fuzz.frames_of([stream])
    assert found[: len(sent)] == sent
    assert fuzz.frames_of(cut(stream, places)) == whole


def test_the_short_cut_for_publishes_finds_the_same_frames_whatever_byte_is_damaged():
    def by_short_cut(stream):
        parser, found = frames.Parser(131_072), []
        parser.feed(stream)
        with suppress(AmqpError):
            for each in parser:
                found.append(each)
                for method, encoded, body in parser.publishes(1):
                    taken.append(body)
                    header = spec.header(len(body), encoded)[7:-1]
                    found += [(1, 1, method), (2, 1, header), (3, 1, body)]
        return found

    odd = spec.publish("q", b"") + spec.publish("q", piece=3) + spec.publish("q", channel=2)
    whole, taken = spec.publish("q", b"1") + spec.publish("q", b"2") + odd, []
    assert (by_short_cut(whole), taken) == (fuzz.frames_of([whole])[0], [b"2"])
    for at, byte in itertools.product(range(len(whole)), (b"", b"\0", b"\1", b"\3", b"\xce")):
        for stream in (whole[:at], whole[:at] + byte + whole[at + 1 :]):
            assert by_short_cut(stream) == fuzz.frames_of([stream])[0]


@quick
@given(st.binary(max_size=100), st.integers(9, 40))
def test_content_is_cut_to_fit_frame_max(body, frame_max):
    sent = frames.content(1, spec.payload("basic.publish", key="q"), b"\0\0", body, frame_max)
    assert sent == spec.publish("q", body, piece=frame_max - 8)


@settings(max_examples=8)
@given(st.data())
def test_every_method_decodes_to_what_was_sent(data):
    for name, kinds in spec.FIELDS.items():
        fields = {f: data.draw(FIELDS[kind]) for f, kind in kinds.items() if f != "ticket"}
        payload = spec.payload(name, **fields)
        method = methods.method_of(payload)
        assert method.title == name
        decoded = methods.decode(method, payload)
        if method is Method.ACCESS_REQUEST_OK:
            continue
        for (field, sent), got in zip(fields.items(), decoded, strict=True):
            if kinds[field] == "F":
                assert dict(got) == wire.table(sent)
            else:
                assert got == sent or got == sent.encode()
        if "ticket" not in kinds and "F" not in kinds.values():
            assert methods.encode(method, *decoded) == payload


def test_a_method_is_refused_if_it_is_any_shorter_or_longer():
    for name, kinds in spec.FIELDS.items():
        filling = {"s": "text", "S": "text", "F": {"a": [1]}}
        payload = spec.payload(name, **{f: filling.get(kind, 1) for f, kind in kinds.items()})
        for wrong in [*(payload[:size] for size in range(len(payload))), payload + b"\0"]:
            with pytest.raises(AmqpError):
                methods.decode(methods.method_of(wrong), wrong)


@quick
@given(plain_tables)
def test_a_table_means_the_same_as_over_grpc_and_survives_encoding(plain):
    decoded, again = ValueTable(), ValueTable()
    tables.decode(spec.table(plain)[4:], decoded.fields)
    assert dict(decoded.fields) == wire.table(plain)
    tables.decode(tables.encode(decoded.fields), again.fields)
    assert again == decoded


@quick
@given(any_properties)
def test_properties_survive_being_stored(given_):
    encoded = spec.properties(**given_)
    stored = properties.decode(encoded).SerializeToString()
    assert properties.encode(Message.FromString(stored)) == encoded


@quick
@given(any_properties, names.filter(bool))
def test_a_changed_field_changes_only_its_property(given_, text):
    message = properties.decode(spec.properties(**given_))
    message.reply_to = text
    assert properties.encode(message) == spec.properties(**given_ | {"reply_to": text})


@quick
@given(st.sampled_from(Method), st.binary(max_size=30))
def test_any_bytes_are_parsed_or_refused(method, noise):
    fuzz.parse(spec.METHOD, method.to_bytes(4) + noise)
    fuzz.parse(spec.HEADER, bytes(12) + noise)


def test_damaged_traffic_is_parsed_or_refused():
    counts = fuzz.fuzz_parser(seed=1, rounds=range(1000))
    assert counts["parsed"] > counts["refused"] > 100
