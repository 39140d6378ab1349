import json
import signal
from datetime import UTC, datetime, timedelta

import pytest
from rich.cells import cell_len

from exchanged.cli.rates import ExchangeRow, QueueRow, Rates, Reading, between
from exchanged.cli.top_layout import lay_out
from exchanged.client import Client, Queue
from tests.cli.terminal import Terminal


def reading(clock, **enqueued):
    empty = {"arguments": {}, "ready": 0, "unacked": 0, "waiting": 0, "consumers": 0}
    return Reading(clock, {q: Queue(name=q, enqueued=n, **empty) for q, n in enqueued.items()}, {})


def test_a_rate_bears_new_queues_and_counters_that_began_again():
    rates = between(
        reading(10, steady=100, reset=100, gone=5), reading(12, steady=107, reset=4, new=6)
    )
    assert {row.name: row.in_rate for row in rates.queues} == {"steady": 3.5, "reset": 2, "new": 3}


@pytest.mark.parametrize("size", [(80, 24), (120, 12), (200, 60)])
def test_many_queues_with_long_names_fit_the_screen(size):
    queues = [QueueRow(f"\x1b[2J{'注文' * 60}.{n}", 0.5, 0.0, 0.0, 2, 0, 0, 1) for n in range(5000)]
    exchanges = [ExchangeRow(f"e{n}", "topic", 1.0, 0.0, 0, 1) for n in range(100)]
    totals, *tables = lay_out(Rates(datetime.now(UTC), queues, exchanges), None, size)
    lines = [*totals, "", *tables[0], "", *tables[1]]
    assert len(lines) == size[1]
    assert max(map(cell_len, lines)) <= size[0]
    assert "\x1b" not in "".join(lines)
    assert "10,000 ready" in totals[1]
    assert ".0  " in tables[0][1]
    assert tables[0][-1] == f"and {5002 - len(tables[0]):,} more"


def test_piped_it_prints_one_report_with_the_deepest_queue_first(client, exchanged):
    client.declare_queue("z")
    client.publish("", "z")
    client.declare_exchange("later", "x-delayed-message", arguments={"x-delayed-type": "fanout"})
    client.publish("later", "", delay=timedelta(hours=1))
    code, output, _ = exchanged("top --interval 100ms")
    assert code == 0
    assert output.splitlines()[1:] == [
        "a second: 0 in, 0 delivered, 0 acked, 0 unrouted",
        "messages: 1 ready, 0 unacked, 0 waiting, 1 delayed",
        "",
        "QUEUE  IN/S  DELIVERED/S  ACKED/S  READY  UNACKED  WAITING  CONSUMERS",
        "z         0            0        0      1        0        0          0",
        "q         0            0        0      0        0        0          0",
        "",
        "EXCHANGE  TYPE               IN/S  UNROUTED/S  DELAYED  BINDINGS",
        "later     x-delayed-message     0           0        1         0",
        '""        direct                0           0        0         0',
    ]
    output = exchanged("top --interval 100ms --json --count 2 --sort name --limit 1")[1]
    assert [[q["name"] for q in json.loads(line)["queues"]] for line in output.splitlines()] == [
        ["q"],
        ["q"],
    ]


@pytest.mark.parametrize("flags", ["--interval 0s", "--interval 5", "--sort size", "--count -1"])
def test_wrong_flags_are_named(exchanged, flags):
    code, _, errors = exchanged(f"top {flags}")
    assert code == 2
    assert flags.split()[0] in errors


def test_it_sees_traffic_before_and_after_a_restart(spawn, start_daemon):
    daemon = start_daemon()
    process = spawn(f"top --json --count 0 --interval 100ms --server {daemon.address} --vhost /")

    def see_traffic():
        unseen = {"in_rate", "delivered_rate", "acked_rate"}
        with Client(daemon.address, vhost="/") as client:
            client.declare_queue("q")
            client.publish("", "q")
            with client.consume("q", limit=1) as deliveries:
                next(deliveries).ack()
        while unseen:
            for queue in json.loads(process.stdout.readline())["queues"]:
                assert min(queue[rate] for rate in unseen) >= 0
                unseen = {rate for rate in unseen if not queue[rate]}

    process.stdout.readline()
    see_traffic()
    daemon.kill()
    assert b"the daemon is away" in process.stderr.readline()
    back = datetime.now(UTC)
    daemon.start()
    while datetime.fromisoformat(json.loads(process.stdout.readline())["time"]) < back:
        pass
    see_traffic()
    process.send_signal(signal.SIGTERM)
    assert (process.wait(), process.stderr.read()) == (130, b"")


def test_on_a_terminal_it_takes_keys_and_tidies_up(client, tmp_path):
    with Terminal("exchanged", "top", "--interval", "100ms", home=tmp_path) as terminal:
        terminal.expect("0 ready")
        assert not terminal.echoes
        client.publish("", "q")
        terminal.expect("1 ready")
        terminal.type("s")
        terminal.expect("by in")
        terminal.type("q")
        terminal.expect("\x1b[?1049l")
        assert terminal.process.wait() == 0
        assert terminal.echoes
