import pytest

from exchanged.engine.commands.delays import CancelDelayed, RescheduleDelayed, soonest
from exchanged.maintenance.verify import check
from exchanged.v1 import delay_pb2 as api
from exchanged.v1 import delay_pb2_grpc
from tests.harness import wait_until
from tests.rig import MS, Run, publishing
from tests.wire import Wire, message, refused

HOUR = 3_600_000


def delayed(letters, delay):
    return [message("e", "", x.encode(), {"x-delay": delay}, message_id=x) for x in letters]


def declare(side):
    side.exchange("e", "x-delayed-message", {"x-delayed-type": "fanout"})
    side.queue()
    side.bind("e", queue="q")


def call(wire, method, exchange="e", **fields):
    request = getattr(api, f"{method}Request")(vhost=wire.vhost, exchange=exchange, **fields)
    return getattr(delay_pb2_grpc.DelayServiceStub(wire.channel), method)(request, timeout=60)


def listed(wire, page_size=0):
    found, token = "", ""
    while True:
        page = call(wire, "ListDelayed", page_size=page_size, page_token=token)
        found += "".join(each.message.message_id for each in page.messages)
        if not (token := page.next_page_token):
            assert page.total_size == len(found)
            return found


def test_delays_are_listed_cancelled_and_moved_for_good(start_daemon):
    daemon = start_daemon()
    with Wire(daemon.address) as wire:
        declare(wire)
        wire.publish(*delayed("xyxz", 2 * HOUR), *delayed("abcx", HOUR))
        assert listed(wire, 3) == "abcxxyxz"
        assert call(wire, "CancelDelayed", message_id="x").cancelled == 3
        assert [call(wire, "CancelDelayed", sequence=n).cancelled for n in (6, 6, 2**63)] == [
            1,
            0,
            0,
        ]
        assert (
            call(wire, "RescheduleDelayed", message_id="z", delay={"seconds": 900}).rescheduled == 1
        )
        assert daemon.metric("exchanged_delays_cancelled_total") == 4

        daemon.crash_and_restart()
        wire.stats()
        assert listed(wire, 1) == "zacy"
        assert call(wire, "RescheduleDelayed", sequence=2, due_time={"seconds": 5}).rescheduled == 1
        assert [(d.message.body, d.origin) for d in wire.drain(count=1)] == [(b"y", 2)]
        assert call(wire, "CancelDelayed", all=True).cancelled == 3
        wire.publish(*delayed("n", 3 * HOUR))
        assert (listed(wire), call(wire, "CancelDelayed", message_id="a").cancelled) == ("n", 0)


@pytest.mark.parametrize(
    ("method", "fields", "code", "reason"),
    [
        ("ListDelayed", {"exchange": "absent"}, "NOT_FOUND", "EXCHANGE_NOT_FOUND"),
        ("ListDelayed", {"exchange": ""}, "FAILED_PRECONDITION", "NOT_A_DELAYED_EXCHANGE"),
        ("ListDelayed", {"page_token": "YWZ0ZXI6eA=="}, "INVALID_ARGUMENT", "INVALID_PAGE_TOKEN"),
        ("CancelDelayed", {}, "INVALID_ARGUMENT", "MALFORMED_REQUEST"),
        ("CancelDelayed", {"all": False}, "INVALID_ARGUMENT", "MALFORMED_REQUEST"),
        ("CancelDelayed", {"message_id": ""}, "INVALID_ARGUMENT", "MALFORMED_REQUEST"),
        ("RescheduleDelayed", {"sequence": 1}, "INVALID_ARGUMENT", "MALFORMED_REQUEST"),
        (
            "RescheduleDelayed",
            {"sequence": 1, "due_time": {"seconds": 2**62}},
            "INVALID_ARGUMENT",
            "INVALID_DURATION",
        ),
    ],
)
def test_a_wrong_request_is_refused(wire, method, fields, code, reason):
    declare(wire)
    with refused(code, reason):
        call(wire, method, **fields)


def test_a_cancel_that_races_the_due_time_has_one_winner(wire):
    declare(wire)
    wire.publish(*(each for n in range(200) for each in delayed("a", 1 + n * 2)))
    cancelled = {n for n in range(200, 0, -1) if call(wire, "CancelDelayed", sequence=n).cancelled}
    wait_until(lambda: not wire.call("GetExchange", name="e").stats.delayed)
    assert [d.origin for d in wire.drain()] == sorted(set(range(1, 201)) - cancelled)


def test_commands_see_what_their_own_turn_has_held_and_released(rig):
    declare(rig)
    rig.publish(*delayed("ab", 10), *delayed("cd", 20))
    rig.now += 10 * MS
    rig.submit(publishing(*delayed("efg", 5)))
    replies = [
        rig.submit(command)
        for command in (
            *(CancelDelayed("e", which) for which in ("a", 2, "f", "f", "c")),
            *(RescheduleDelayed("e", "e", after * MS, from_now=True) for after in (50, 50, 30)),
            Run(lambda vhost: [each for _, each in soonest(vhost.turn, "e", (0, 0))]),
        )
    ]
    rig.run()
    assert [reply.result() for reply in replies] == [0, 0, 1, 0, 1, 1, 1, 1, [9, 4, 7]]
    rig.run(30)
    assert b"".join(d.message.body for d in rig.receive(rig.subscribe())) == b"abgde"


def test_cancelling_all_is_one_event_and_the_rows_go_later(rig):
    rig.restart(retain_ns=0, step_bytes=20_000)
    declare(rig)
    rig.publish(*(each for n in range(500) for each in delayed("a", HOUR + n)))
    rig.run(2000)
    reply = rig.submit(CancelDelayed("e", None))
    rig.turn()
    with rig.store.read() as tables:
        assert (reply.result(), len(list(tables.delays.every_hold())) > 400) == (500, True)
    rig.store.close()
    assert check(rig.path, "/") == []
    rig.restart()
    for _ in range(3):
        rig.run(HOUR)
    with rig.store.read() as tables:
        assert not [
            n for n in ("delays", "pins", "ids", "messages") if tables.named[n].keys(b"", 1)
        ]
    assert not rig.vhost.state.queues["q"]
