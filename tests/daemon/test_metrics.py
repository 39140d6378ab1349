import re

from tests.harness import ROOT, wait_until
from tests.wire import message, refused


def test_metrics_follow_the_messages(daemon, wire):
    def metric(name, **labels):
        return daemon.metric(f"exchanged_{name}", vhost=wire.vhost, **labels)

    wire.exchange("e", "x-delayed-message", {"x-delayed-type": "direct", "alternate-exchange": "x"})
    wire.queue()
    wire.bind("e", "k", queue="q")
    wire.publish(*[message("e", "k")] * 9, message("e", "wrong"))
    wire.publish(*(message("e", key, headers={"x-delay": n}) for key, n in [("k", 10**7), ("", 1)]))
    with refused("NOT_FOUND", "EXCHANGE_NOT_FOUND"):
        wire.publish(message("absent"))
    consumer = wire.consume(prefetch=4)
    a, b, c, _ = consumer.take(4)
    consumer.settle(ack=[a], requeue=[b], reject=[c])
    consumer.take(3)
    wait_until(lambda: metric("delays_released_total", outcome="unrouted") == 1)

    outcomes = ("routed", "unrouted", "delayed")
    assert [metric("publishes_total", exchange="e", outcome=o) for o in outcomes] == [9, 1, 2]
    kinds = ("ack", "requeue", "reject", "abandon")
    assert [metric("settlements_total", queue="q", kind=k) for k in kinds] == [1, 1, 1, 0]
    expected = {
        "refusals_total": 1,
        "missing_alternates_total": 2,
        "delays_pending": 1,
        "delay_lateness_seconds_count": 1,
        "deliveries_total": 7,
        "queue_ready_messages": 3,
        "queue_unacked_messages": 4,
        "queue_consumers": 1,
        "vhost_up": 1,
    }
    assert {name: metric(name) for name in expected} == expected
    for name in ("commit_duration_seconds_sum", "commit_size_bytes_sum", "log_size_bytes"):
        assert metric(name) > 0
    assert (
        0 < metric("queue_oldest_message_age_seconds") < metric("queue_oldest_message_age_seconds")
    )
    assert metric("publishes_total", exchange="absent") is None

    wire.call("DeleteQueue", name="q")
    wire.call("DeleteExchange", name="e")
    assert not re.search(f'(queue="q"|exchange="e").*vhost="{wire.vhost}"', daemon.scrape())
    wire.queue()
    assert metric("deliveries_total") == metric("queue_oldest_message_age_seconds") == 0


def test_the_manual_lists_every_metric(daemon):
    served = set(re.findall(r"^# TYPE (exchanged_(?!process_)\w+)", daemon.scrape(), re.MULTILINE))
    manual = (ROOT / "docs/operating.md").read_text()
    assert set(re.findall(r"^\| `(exchanged_\w+)`", manual, re.MULTILINE)) == served
