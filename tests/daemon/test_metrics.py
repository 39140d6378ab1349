import gzip
import re
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from urllib.request import ProxyHandler, Request, build_opener

import pytest
from prometheus_client import exposition, parser
from prometheus_client.openmetrics import parser as openmetrics_parser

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


@pytest.mark.parametrize(
    ("accept", "format_parser"),
    [("text/plain", parser), ("application/openmetrics-text;version=1.0.0", openmetrics_parser)],
)
def test_the_page_is_what_prometheus_client_would_write(daemon, wire, accept, format_parser):
    odd = 'a "quoted\\" name,\nwith {é}'
    wire.queue(odd)
    wire.publish(message(key=odd))
    headers = {"Accept": accept, "Accept-Encoding": "gzip"}
    request = Request(f"http://{daemon.metrics_address}/metrics", headers=headers)
    with build_opener(ProxyHandler({})).open(request, timeout=30) as response:
        content_type, page = response.headers["Content-Type"], gzip.decompress(response.read())
    families = list(format_parser.text_string_to_metric_families(page.decode()))
    encoder, expected_type = exposition.choose_encoder(accept)
    assert content_type == expected_type
    assert encoder(SimpleNamespace(collect=lambda: families)) == page
    assert daemon.metric("exchanged_queue_ready_messages", vhost=wire.vhost, queue=odd) == 1


def test_scrapes_at_once_each_have_every_queue_that_stays_while_others_go(daemon, wire):
    for number in range(600):
        wire.queue(f"{'stays' if number % 2 else 'goes'}-{number}")
    with ThreadPoolExecutor(3) as threads:
        pages = [threads.submit(daemon.scrape) for _ in range(12)]
        for number in range(0, 600, 2):
            wire.call("DeleteQueue", name=f"goes-{number}")
    series = rf'exchanged_queue_consumers{{queue="stays-\d+",vhost="{re.escape(wire.vhost)}"}}'
    assert [len(re.findall(series, page.result())) for page in pages] == [300] * 12
