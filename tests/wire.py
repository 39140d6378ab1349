"""Talks to a daemon as any generated client would, with nothing of exchanged.client."""

import queue
from contextlib import contextmanager
from types import SimpleNamespace

import grpc
import pytest
from google.rpc import error_details_pb2
from grpc_status import rpc_status

from exchanged.v1 import messaging_pb2, messaging_pb2_grpc, topology_pb2, topology_pb2_grpc
from exchanged.v1.message_pb2 import Message, Value, ValueList, ValueTable

TIMEOUT = 60


def value(plain):
    match plain:
        case Value():
            return plain
        case None:
            return Value()
        case list():
            return Value(list_value=ValueList(values=map(value, plain)))
        case dict():
            return Value(table_value=ValueTable(fields=table(plain)))
    kind = {str: "string", bool: "bool", int: "int", float: "double", bytes: "bytes"}[type(plain)]
    return Value(**{f"{kind}_value": plain})


def table(plain):
    return {name: value(each) for name, each in (plain or {}).items()}


def message(exchange="", key="q", body=b"", headers=None, **fields):
    return Message(exchange=exchange, routing_key=key, body=body, headers=table(headers), **fields)


def binding(source, key="", arguments=None, **destination):
    return topology_pb2.Binding(source=source, key=key, arguments=table(arguments), **destination)


def nested(depth):
    return [nested(depth - 1)] if depth else 1


@contextmanager
def refused(code, reason):
    """Expects that status and ErrorInfo. Afterwards, `.text` is the error's message."""
    seen = SimpleNamespace()
    with pytest.raises(grpc.RpcError) as caught:
        yield seen
    assert caught.value.code().name == code, caught.value.details()
    info = error_details_pb2.ErrorInfo()
    assert rpc_status.from_call(caught.value).details[0].Unpack(info)
    assert (info.domain, info.reason) == ("exchanged", reason)
    seen.text = caught.value.details()


class Stream:
    """A bidirectional call, driven by hand."""

    def __init__(self, method):
        self._requests = queue.SimpleQueue()
        self.call = method(iter(self._requests.get, None), timeout=2 * TIMEOUT)

    def send(self, request):
        self._requests.put(request)

    def receive(self):
        return next(self.call)

    def finish(self):
        """Half-closes, and returns the remaining responses once the call has ended with OK."""
        self._requests.put(None)
        return list(self.call)

    def cancel(self):
        self.call.cancel()
        self._requests.put(None)


class Consumer(Stream):
    def __init__(self, method, subscribe):
        super().__init__(method)
        self.send(messaging_pb2.ConsumeRequest(subscribe=subscribe))
        self.arrived = list(self.receive().deliveries)

    def take(self, count):
        while len(self.arrived) < count:
            self.arrived += self.receive().deliveries
        taken, self.arrived = self.arrived[:count], self.arrived[count:]
        return taken

    def settle(self, **lists):
        """Each list has deliveries or sequences."""
        settle = {how: [getattr(d, "sequence", d) for d in each] for how, each in lists.items()}
        self.send(messaging_pb2.ConsumeRequest(settle=messaging_pb2.Settle(**settle)))


class _Authorizing(
    grpc.UnaryUnaryClientInterceptor,
    grpc.UnaryStreamClientInterceptor,
    grpc.StreamStreamClientInterceptor,
):
    def __init__(self, authorization):
        self._metadata = [("authorization", authorization)]

    def intercept_unary_unary(self, continuation, details, request):
        return continuation(details._replace(metadata=self._metadata), request)

    intercept_unary_stream = intercept_stream_stream = intercept_unary_unary


class Wire:
    def __init__(self, address, vhost="", options=(), authorization=None, tls=None):
        self.vhost = vhost
        private = [
            ("grpc.enable_http_proxy", 0),
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.initial_reconnect_backoff_ms", 100),
            ("grpc.max_reconnect_backoff_ms", 100),
        ]
        if tls:
            self.channel = grpc.secure_channel(address, tls, [*private, *options])
        else:
            self.channel = grpc.insecure_channel(address, [*private, *options])
        if authorization:
            self.channel = grpc.intercept_channel(self.channel, _Authorizing(authorization))
        self.topology = topology_pb2_grpc.TopologyServiceStub(self.channel)
        self.messaging = messaging_pb2_grpc.MessagingServiceStub(self.channel)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.channel.close()

    def call(self, method, **fields):
        kind = getattr(topology_pb2, f"{method}Request")
        if "vhost" in kind.DESCRIPTOR.fields_by_name:
            fields.setdefault("vhost", self.vhost)
        return getattr(self.topology, method)(kind(**fields), timeout=TIMEOUT, wait_for_ready=True)

    def exchange(self, name, kind, arguments=None):
        exchange = topology_pb2.Exchange(name=name, type=kind, arguments=table(arguments))
        self.call("DeclareExchange", exchange=exchange)

    def queue(self, name="q", arguments=None):
        self.call("DeclareQueue", queue=topology_pb2.Queue(name=name, arguments=table(arguments)))

    def bind(self, *args, **kwargs):
        self.call("Bind", binding=binding(*args, **kwargs))

    def unbind(self, *args, **kwargs):
        self.call("Unbind", binding=binding(*args, **kwargs))

    def stats(self, name="q"):
        stats = self.call("GetQueue", name=name).stats
        return stats.ready, stats.unacked, stats.consumers

    def publish(self, *messages):
        request = messaging_pb2.PublishRequest(vhost=self.vhost, messages=messages)
        return self.messaging.Publish(request, timeout=TIMEOUT, wait_for_ready=True)

    def fill(self, count, name="q"):
        """Publishes the bodies 0, 1, 2... straight to the queue, and returns their sequences."""
        response = self.publish(*(message("", name, b"%d" % n) for n in range(count)))
        return list(range(response.first_sequence, response.first_sequence + count))

    def publish_stream(self):
        return Stream(self.messaging.PublishStream)

    def frame(self, *messages):
        return messaging_pb2.PublishStreamRequest(vhost=self.vhost, messages=messages)

    def consume(self, name="q", **options):
        subscribe = messaging_pb2.Subscribe(vhost=self.vhost, queue=name, **options)
        return Consumer(self.messaging.Consume, subscribe)

    def drain(self, name="q", count=None):
        """Acks and returns that many deliveries, or by default those that are ready."""
        count = self.stats(name)[0] if count is None else count
        consumer = self.consume(name, prefetch=5000)
        deliveries = []
        while len(deliveries) < count:
            taken = consumer.take(min(count - len(deliveries), max(1, len(consumer.arrived))))
            consumer.settle(ack=taken)
            deliveries += taken
        consumer.finish()
        return deliveries
