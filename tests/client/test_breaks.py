"""Breaks at moments that a real daemon cannot be made to choose."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import grpc
import pytest
from google.protobuf.timestamp_pb2 import Timestamp
from grpc_health.v1 import health, health_pb2_grpc

from exchanged.client import Client, Unavailable
from exchanged.v1.history_pb2 import LogEntry, ReadLogRequest, ReadLogResponse

BREAK = None


class Script(grpc.GenericRpcHandler):
    """Answers the calls to exchanged's services in turn, each with a list of encoded responses."""

    def __init__(self):
        self.answers = []
        self.requests = []

    def service(self, details):
        if details.method.startswith("/exchanged."):
            return grpc.unary_stream_rpc_method_handler(self._answer)
        return None

    def _answer(self, request, context):
        self.requests.append(request)
        for response in self.answers.pop(0):
            if response is BREAK:
                context.abort(grpc.StatusCode.UNAVAILABLE, "the commit failed")
            yield response


@pytest.fixture
def script():
    return Script()


@pytest.fixture
def client(script):
    server = grpc.server(ThreadPoolExecutor(1), handlers=[script])
    health_pb2_grpc.add_HealthServicer_to_server(health.HealthServicer(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    with Client(f"127.0.0.1:{port}") as client:
        yield client
    server.stop(None).wait()


@pytest.mark.parametrize("method", ["declare_queue", "peek", "trace"])
def test_a_call_that_is_safe_to_repeat_is_repeated(client, script, method):
    script.answers = [[BREAK], [b""]]
    getattr(client, method)(1 if method == "trace" else "q")
    assert len(script.requests) == 2


@pytest.mark.parametrize(
    "call",
    [
        lambda client: client.declare_queue("", generate_name=True),
        lambda client: client.purge_queue("q"),
        lambda client: client.delete_queue("q"),
        lambda client: client.pull("q"),
        lambda client: client.settle("q", 1, ack=[1]),
        lambda client: client.cancel_delayed("x", all=True),
        lambda client: client.reschedule_delayed("x", sequence=1, delay=timedelta()),
        lambda client: client.replay(),
        lambda client: client.redrive("q"),
    ],
)
def test_a_call_that_would_do_more_or_miscount_is_never_repeated(client, script, call):
    script.answers = [[BREAK], [b""]]
    with pytest.raises(Unavailable, match="was not repeated"):
        call(client)
    assert len(script.requests) == 1


def frame(next_position, *sequences):
    """Entry 23 is of the record at position 2, which was written 2 seconds after the epoch."""
    entries = [
        LogEntry(sequence=n, position=n // 10, time=Timestamp(seconds=n // 10)) for n in sequences
    ]
    return ReadLogResponse(entries=entries, next_position=next_position).SerializeToString()


def test_reading_resumes_in_the_middle_of_a_record(client, script):
    script.answers = [
        [frame(2, 11, 21), frame(2, 22), BREAK],
        [frame(2), frame(2, 21), BREAK],
        [frame(2, 21), frame(2, 22, 23), BREAK],
        [frame(2, 21, 22), frame(3, 23, 24, 31), frame(4, 32), BREAK],
        [frame(5, 41)],
    ]
    assert [entry.sequence for entry in client.read_log()] == [11, 21, 22, 23, 24, 31, 32, 41]
    assert [ReadLogRequest.FromString(each).position for each in script.requests] == [0, 2, 2, 2, 4]


def test_a_start_that_was_still_to_come_holds_after_a_break(client, script):
    script.answers = [[frame(1), BREAK], [frame(4, 11, 21, 31)]]
    entries = client.read_log(since=datetime.fromtimestamp(2, UTC))
    assert [entry.sequence for entry in entries] == [21, 31]
