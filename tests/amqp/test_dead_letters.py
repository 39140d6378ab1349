"""Dead letters as retry loops and short-lived queues meet them."""

import pika
import pytest

from tests.amqp.clients import Inbox, confirming, connect
from tests.amqp.spec import method, publish


def via(name):
    return {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": name}


def test_a_task_that_is_republished_with_its_deaths_comes_back_each_time(daemon, vhost):
    """Celery 5.5 retries in this way on quorum queues."""
    with connect(daemon, vhost) as connection:
        channel = confirming(connection)
        channel.queue_declare("q")
        channel.queue_declare("second", arguments={"x-message-ttl": 1, **via("q")})
        channel.queue_declare("first", arguments={"x-message-ttl": 1, **via("second")})
        inbox, headers = Inbox(channel, auto_ack=True), {}
        for _ in range(3):
            channel.basic_publish("", "first", b"task", pika.BasicProperties(headers=headers))
            headers = inbox.take(1)[0][1].headers
        assert [death["count"] for death in headers["x-death"]] == [3, 3]


@pytest.mark.parametrize("flag", ["auto_delete", "exclusive"])
def test_what_a_leaving_worker_rejected_is_dead_lettered_by_its_close_ok(peer, open_peer, flag):
    worker = open_peer()
    worker.call("queue.declare", queue="brief", arguments=via("q"), **{flag: True})
    worker.call("basic.consume", queue="brief")
    for _ in range(100):
        peer.send(publish("brief", bytes(1 << 20)))
        worker.expect("basic.deliver")
    worker.send(method("basic.nack", multiple=True))
    worker.call("connection.close")
    assert peer.count("q") == 100
