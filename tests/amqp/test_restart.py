"""What an AMQP client sees when the daemon stops, crashes or runs out of disk."""

import os
import resource
import shutil
import signal
import threading
import time

import pika
import pytest
from pika.exceptions import AMQPConnectionError

from tests.amqp.clients import (
    Inbox,
    await_close,
    channel_closed,
    confirming,
    connect,
    drain,
    fill,
    numbers,
    pump_until,
    ready,
)
from tests.amqp.raw import Peer
from tests.amqp.spec import HEARTBEAT, frame, method, publish
from tests.harness import wait_until
from tests.wire import Wire, refused

MIB = 2**20


def test_every_confirmed_message_survives_a_kill(start_daemon):
    daemon, confirmed = start_daemon(), []
    channel = confirming(connect(daemon))
    channel.queue_declare("q", durable=True)
    properties = pika.BasicProperties(delivery_mode=2, app_id="shop", headers={"raw": b"\xff"})
    killer = threading.Thread(target=daemon.kill)
    with pytest.raises(AMQPConnectionError):
        for body in numbers(100_000):
            channel.basic_publish("", "q", body, properties)
            confirmed.append(body)
            if len(confirmed) == 100:
                killer.start()
    killer.join()
    with connect(daemon.start()) as connection:
        channel = connection.channel()
        count = ready(channel)
        # The one in flight may have been stored without its confirm getting out.
        assert count - len(confirmed) in (0, 1)
        survivors = Inbox(channel).take(count)
    assert [body for _, _, body in survivors] == numbers(count)
    assert all(vars(each) == vars(properties) for _, each, _ in survivors)


@pytest.mark.parametrize("end", ["kill", "stop"])
def test_only_what_is_durable_outlasts_the_daemon(start_daemon, end):
    daemon = start_daemon()
    old = connect(daemon)
    channel = confirming(old)
    channel.queue_declare("q", durable=True)
    channel.queue_declare("transient")
    channel.queue_declare("exclusive", durable=True, exclusive=True)
    for name, durable in (("kept", True), ("passing", False)):
        channel.exchange_declare(name, "fanout", durable=durable)
        for queue in ("q", "transient", "exclusive"):
            channel.queue_bind(queue, name)
    fill(channel, 3)
    channel.basic_ack(channel.basic_get("q")[0].delivery_tag)
    assert channel.basic_get("q")[2] == b"1"
    channel.basic_publish("kept", "", b"3")

    if end == "kill":
        daemon.kill()
    else:
        daemon.process.terminate()
        assert await_close(old) == 320
        assert daemon.process.wait(60) == 0
        assert "Traceback" not in daemon.log, daemon.log

    with connect(daemon.start()) as connection:
        for queue in ("transient", "exclusive"):
            with channel_closed(404):
                ready(connection.channel(), queue)
        with channel_closed(404):
            connection.channel().exchange_declare("passing", passive=True)
    with connect(daemon) as connection:
        channel = confirming(connection)
        channel.queue_declare("transient")
        channel.basic_publish("kept", "", b"4")
        assert ready(channel, "transient") == 0
        left = [(body, method.redelivered) for method, _, body in Inbox(channel).take(4)]
    assert left == [(b"1", True), (b"2", False), (b"3", False), (b"4", False)]


def test_deleting_a_virtual_host_closes_its_connections_and_no_others(daemon, vhost, wire):
    wire.call("DeclareVhost", name="doomed")
    idle, busy = connect(daemon, "doomed"), connect(daemon, "doomed")
    channel = busy.channel()
    Inbox(channel, channel.queue_declare("", exclusive=True).method.queue)
    with connect(daemon, vhost) as other:
        wire.call("DeleteVhost", name="doomed")
        assert (await_close(idle), await_close(busy)) == (320, 320)
        assert other.channel().queue_declare("q").method.queue == "q"
    with pytest.raises(AMQPConnectionError, match="530"):
        connect(daemon, "doomed")


def test_a_low_disk_blocks_publishers_and_loses_nothing(start_daemon, tmp_path):
    """The mark is far from the free space on either side, so others may use the disk meanwhile."""
    daemon = start_daemon("--min-free", str(max(1, shutil.disk_usage(tmp_path).free - 400 * MIB)))
    ballast, notices = tmp_path / "ballast", []
    with connect(daemon) as publisher, connect(daemon) as consumer, Wire(daemon.address) as wire:
        publisher.add_on_connection_blocked_callback(lambda *_: notices.append("blocked"))
        publisher.add_on_connection_unblocked_callback(lambda *_: notices.append("unblocked"))
        sending, taking = publisher.channel(), consumer.channel()
        for queue in ("q", "backlog"):
            sending.queue_declare(queue, durable=True)
        fill(sending, 3, "backlog")
        wait_until(lambda: ready(taking, "backlog") == 3)
        try:
            with ballast.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, 800 * MIB)
            with refused("RESOURCE_EXHAUSTED", "DISK_LOW"):
                wire.fill(1)
            for body in numbers(100):
                sending.basic_publish("", "q", body)
            pump_until(publisher, lambda: notices)
            for body in numbers(100, 200):
                sending.basic_publish("", "q", body)
            assert drain(taking, "backlog") == numbers(3)
            assert (notices, ready(taking)) == (["blocked"], 0)
        finally:
            ballast.unlink()
        pump_until(publisher, lambda: len(notices) > 1)
        sending.basic_publish("", "q", b"200")
        assert Inbox(taking).bodies(201) == numbers(201)
        assert (notices, ready(sending)) == (["blocked", "unblocked"], 0)


def test_a_connection_goes_on_consuming_behind_many_blocked_publishes(start_daemon, tmp_path):
    daemon = start_daemon("--min-free", str(max(1, shutil.disk_usage(tmp_path).free - 400 * MIB)))
    ballast = tmp_path / "ballast"
    with Peer(daemon.amqp_address, timeout=20) as peer, Wire(daemon.address) as wire:
        peer.open().call("channel.open", 2)
        wire.queue()
        wire.queue("backlog")
        wire.fill(3, "backlog")
        peer.call("basic.qos", 2, count=1)
        peer.call("basic.consume", 2, queue="backlog")
        peer.expect("basic.deliver")
        try:
            with ballast.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, 800 * MIB)
            peer.send(publish("q", bytes(MIB // 16)) * 320)
            peer.expect("connection.blocked")
            for tag in (1, 2):
                peer.send(method("basic.ack", 2, tag=tag))
                assert peer.expect("basic.deliver").body == b"%d" % tag
        finally:
            ballast.unlink()
        peer.expect("connection.unblocked")
        assert peer.count("q") == 320


def test_a_pause_of_the_daemon_costs_no_client_its_connection(start_daemon):
    daemon = start_daemon()
    with Peer(daemon.amqp_address) as peer:
        peer.open(heartbeat=1)
        daemon.process.send_signal(signal.SIGSTOP)
        for _ in range(8):
            time.sleep(0.5)
            peer.send(frame(HEARTBEAT, 0, b""))
        daemon.process.send_signal(signal.SIGCONT)
        assert peer.call("queue.declare", queue="q").queue == "q"


def test_a_failed_commit_ends_a_connection_that_is_closing_a_channel(start_daemon):
    daemon = start_daemon()
    with Peer(daemon.amqp_address, timeout=20) as peer:
        peer.open().call("queue.declare", queue="q", durable=True)
        (store,) = daemon.data_dir.glob("vhosts/*/data.mdb")
        most = store.stat().st_size
        resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (most, resource.RLIM_INFINITY))
        peer.send(publish("q", bytes(100_000)), method("channel.close"))
        assert peer.expect("connection.close").code == 320
    wait_until(lambda: daemon.metric("exchanged_amqp_connections") == 0)
