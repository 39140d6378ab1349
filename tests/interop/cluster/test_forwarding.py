"""A node that owns nothing gives what the owner gives."""

import random
from contextlib import closing

import grpc
import pika
import pytest
from google.protobuf.json_format import MessageToDict
from google.protobuf.message_factory import GetMessageClass

from exchanged.limits import DEFAULT_BODY_BYTES
from exchanged.rpc.server import _SERVICES
from exchanged.v1 import messaging_pb2 as api
from tests.amqp.clients import Inbox, await_close, channel_closed, confirming, connect
from tests.harness import wait_until
from tests.interop.cluster.nodes import Cluster, new_database
from tests.interop.cluster.pair import Pair, answered, despite_a_lost_lease
from tests.wire import TIMEOUT, binding, message, refused, table

METHODS = {method.name: method for service in _SERVICES.values() for method in service.methods}
# Each node answers these by itself.
OF_THE_NODE = {"DeclareVhost", "ListVhosts", "Backup", "Locate", "GetCluster", "Drain", "Tunnel"}
DELAYING = {"type": "x-delayed-message", "arguments": table({"x-delayed-type": "fanout"})}
DYING = table({"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "q"})
SCRIPT = [
    ("DeclareExchange", {"exchange": {"name": "e"} | DELAYING}),
    ("DeclareQueue", {"queue": {"name": "work", "arguments": DYING}}),
    ("Bind", {"binding": binding("e", queue="work")}),
    ("Publish", {"messages": [message("e", body=b"%d" % n) for n in range(3)]}),
    ("PublishStream", {"messages": [message("e", headers={"x-delay": 10**8}), message("absent")]}),
    ("GetExchange", {"name": "e"}),
    ("ListExchanges", {}),
    ("ListBindings", {}),
    ("ExplainRoute", {"message": message("e")}),
    ("ListDelayed", {"exchange": "e"}),
    ("RescheduleDelayed", {"exchange": "e", "sequence": 4, "delay": {"seconds": 9999}}),
    ("CancelDelayed", {"exchange": "e", "sequence": 4}),
    ("Peek", {"queue": "work", "max_messages": 2}),
    ("Pull", {"queue": "work", "max_messages": 2}),
    ("SettlePulled", {"queue": "work", "lease_id": 1, "settle": {"ack": [1], "reject": [2]}}),
    ("Redrive", {"queue": "q"}),
    ("Replay", {"reached_queue": "work", "to_queue": "q", "since_time": {"seconds": 1}}),
    ("GetQueue", {"name": "work"}),
    ("ListQueues", {}),
    ("Trace", {"sequence": 2}),
    ("GetHistory", {}),
    ("ReadLog", {"position": 1, "bodies": True}),
    ("PurgeQueue", {"name": "work"}),
    ("Consume", {"subscribe": {"queue": "work"}}),
    ("Unbind", {"binding": binding("e", queue="work")}),
    ("DeleteQueue", {"name": "work"}),
    ("DeleteExchange", {"name": "e"}),
    ("DeleteVhost", {}),
]


@pytest.fixture(scope="module")
def pair(postgres, tmp_path_factory):
    url = postgres.url(new_database(postgres))
    with closing(Cluster(url, tmp_path_factory.mktemp("pair"))) as cluster:
        yield Pair(cluster)


def call(wire, name, fields):
    method = METHODS[name]
    request = GetMessageClass(method.input_type)(**fields)
    if name == "DeleteVhost":
        request.name = wire.vhost
    elif hasattr(within := getattr(request, "subscribe", request), "vhost"):
        within.vhost = wire.vhost
    stream = wire.channel.stream_stream(f"/{method.containing_service.full_name}/{name}")
    frames = stream(iter([request.SerializeToString()]), timeout=TIMEOUT)
    return list(map(GetMessageClass(method.output_type).FromString, frames))


def outcome(wire, name, fields):
    try:
        frames = uncut(name, call(wire, name, fields))
        return "OK", [timeless(MessageToDict(each)) for each in frames]
    except grpc.RpcError as error:
        return error.code().name, error.details(), error.trailing_metadata()


def uncut(name, frames):
    """The clock decides where a scan's answer is cut into frames, and when it tells of progress."""
    if name == "ReadLog":
        for frame in frames[1:]:
            frames[0].MergeFrom(frame)
        return frames[:1]
    return frames[-1:] if name in {"Replay", "Redrive"} else frames


def timeless(value):
    if isinstance(value, dict):
        return {key: timeless(each) for key, each in value.items() if "time" not in key.lower()}
    return list(map(timeless, value)) if isinstance(value, list) else value


@despite_a_lost_lease
def test_every_call_gives_the_same_answers_and_refusals(pair):
    assert {name for name, _ in SCRIPT} == METHODS.keys() - OF_THE_NODE
    blanks = [(name, {}) for name, _ in SCRIPT if name != "DeleteVhost"]
    transcripts = []
    for way in range(2):
        pair.wire(pair.owner, "").call("DeleteVhost", name="same")
        wire = pair.new_vhost("same")[way]
        refusals = [outcome(wire, *step) for step in blanks]
        answers = [outcome(wire, *step) for step in SCRIPT]
        assert [each for each in answers if each[0] != "OK"] == []
        assert {"NOT_FOUND", "INVALID_ARGUMENT"} <= {each[0] for each in refusals}
        transcripts.append(refusals + answers)
    for step, direct, forwarded in zip(blanks + SCRIPT, *transcripts, strict=True):
        assert forwarded == direct, step[0]


@despite_a_lost_lease
def test_each_node_knows_the_virtual_hosts_and_backs_them_up(pair):
    wires = pair.new_vhost()
    wires[1].fill(3)
    assert wires[0].call("ListVhosts") == wires[1].call("ListVhosts")
    assert [call(each, "Locate", {})[0].owner for each in wires] == ["", pair.owner.address]
    backups = [call(each, "Backup", {"vhosts": [each.vhost]}) for each in wires]
    direct, forwarded = (b"".join(frame.data for frame in each) for each in backups)
    assert len(direct) == len(forwarded) > 0
    with refused("PERMISSION_DENIED", "PERMISSION_DENIED"):
        call(wires[1], "Tunnel", {})


@despite_a_lost_lease
def test_an_amqp_conversation_is_the_same(pair):
    def converse(node):
        direct, _ = pair.new_vhost()
        with connect(node, direct.vhost) as connection:
            channel = confirming(connection)
            channel.queue_declare("own", exclusive=True)
            for body in (b"", b"x" * 3_000_000):
                channel.basic_publish("", "q", body, pika.BasicProperties(headers={"n": 1}))
            with pytest.raises(pika.exceptions.UnroutableError):
                channel.basic_publish("", "absent", b"", mandatory=True)
            first = channel.basic_get("q")
            channel.basic_nack(first[0].delivery_tag)
            seen = [first, *Inbox(channel, consumer_tag="tag").take(2)]
            channel.basic_ack(2)
            with channel_closed(404) as closed:
                channel.queue_declare("absent", passive=True)
        wait_until(lambda: len(direct.call("ListQueues").queues) == 1)
        assert direct.stats() == (1, 0, 0)
        text = closed.value.reply_text.replace(direct.vhost, "")
        return [(vars(method), vars(fields), hash(body)) for method, fields, body in seen], text

    assert converse(pair.entry) == converse(pair.owner)
    with pytest.raises(pika.exceptions.AMQPConnectionError, match=r"\(530\).*NOT_ALLOWED"):
        connect(pair.entry, "absent")


@despite_a_lost_lease
def test_the_largest_body_passes_both_ways(pair):
    direct, _ = pair.new_vhost()
    unlimited = [("grpc.max_receive_message_length", -1)]
    wire = pair.wire(pair.entry, direct.vhost, options=unlimited)
    body = random.Random(1).randbytes(DEFAULT_BODY_BYTES)
    stream = wire.publish_stream()
    stream.send(wire.frame(message(body=body)))
    assert list(stream.finish()[0].outcomes) == [api.OUTCOME_ROUTED]
    assert [each.message.body == body for each in wire.drain()] == [True]


@pytest.mark.parametrize("end", ["finish", "cancel"])
@despite_a_lost_lease
def test_the_end_of_a_stream_reaches_the_owner(pair, end):
    direct, forwarded = pair.new_vhost()
    direct.fill(3)
    consumer, publisher = forwarded.consume(), forwarded.publish_stream()
    consumer.settle(ack=consumer.take(3)[:1])
    publisher.send(forwarded.frame(message(key="absent")))
    publisher.receive()
    if end == "cancel":
        wait_until(lambda: direct.stats() == (0, 2, 1))
    for stream in (consumer, publisher):
        getattr(stream, end)()
    if end == "finish":
        assert direct.stats() == (2, 0, 0)
    wait_until(lambda: direct.stats() == (2, 0, 0))
    wait_until(lambda: not pair.owner.metric("exchanged_open_streams"))


@pytest.mark.parametrize("at", [0, 1], ids=["at the owner", "at another node"])
@despite_a_lost_lease
def test_deleting_a_virtual_host_ends_its_users_and_frees_its_name(pair, at):
    wires = pair.new_vhost()
    name = wires[0].vhost
    wires[0].fill(1)
    consumers = [each.consume() for each in wires]
    connection = connect(pair.entry, name)
    wires[at].call("DeleteVhost", name=name)
    for wire, consumer in zip(wires, consumers, strict=True):
        with refused("NOT_FOUND", "VHOST_NOT_FOUND"):
            consumer.take(2)
        with refused("NOT_FOUND", "VHOST_NOT_FOUND"):
            wire.fill(1)
    assert await_close(connection) == 320
    wires[at].call("DeclareVhost", name=name)
    assert not answered(lambda: wires[1 - at].call("ListQueues")).queues
