"""Transient, auto-delete and internal exchanges and queues."""

import resource

import pytest

from exchanged.v1.messaging_pb2 import OUTCOME_ROUTED, OwnQueue, PullRequest
from exchanged.v1.topology_pb2 import Exchange, Queue
from tests.harness import wait_until
from tests.wire import TIMEOUT, Wire, binding, message, refused, table


def exchange(wire, name, **flags):
    wire.call("DeclareExchange", exchange=Exchange(name=name, type="fanout", **flags))


def queue(wire, name="q", **flags):
    wire.call("DeclareQueue", queue=Queue(name=name, **flags))


def names(wire):
    exchanges = [entry.exchange.name for entry in wire.call("ListExchanges").exchanges]
    queues = [entry.queue.name for entry in wire.call("ListQueues").queues]
    return {name for name in exchanges + queues if name and not name.startswith("amq.")}


@pytest.mark.parametrize(
    ("declare", "kind", "flag"),
    [
        *((exchange, "exchange", flag) for flag in ("transient", "auto_delete", "internal")),
        *((queue, "queue", flag) for flag in ("transient", "auto_delete")),
    ],
)
def test_a_flag_is_shown_and_must_be_declared_alike(wire, declare, kind, flag):
    for name, value in (("with", True), ("without", False)):
        declare(wire, name, **{flag: value})
        declare(wire, name, **{flag: value})
        assert getattr(getattr(wire.call(f"Get{kind.title()}", name=name), kind), flag) is value
        with refused("ALREADY_EXISTS", f"{kind.upper()}_MISMATCH") as error:
            declare(wire, name, **{flag: not value})
        assert flag.replace("_", "-") in error.text


def test_an_auto_delete_queue_goes_with_its_last_consumer_and_not_before(wire):
    queue(wire, auto_delete=True)
    wire.fill(2)
    wire.messaging.Pull(PullRequest(vhost=wire.vhost, queue="q"), timeout=TIMEOUT)
    with refused("INVALID_ARGUMENT", "PREFETCH_TOO_LARGE"):
        wire.consume(prefetch=70_000)
    first, second = wire.consume(), wire.consume()
    first.finish()
    assert names(wire) == {"q"}
    second.cancel()
    wait_until(lambda: not names(wire))


@pytest.mark.parametrize(
    "remove",
    [
        lambda wire: wire.unbind("c", queue="q"),
        lambda wire: wire.call("DeleteQueue", name="q"),
        lambda wire: wire.call("DeleteExchange", name="c"),
        lambda wire: wire.consume().finish(),
    ],
    ids=["unbind", "delete-queue", "delete-exchange", "last-consumer"],
)
def test_auto_delete_exchanges_go_one_after_another_up_to_one_that_is_still_used(wire, remove):
    queue(wire, auto_delete=True)
    for name in ("a", "b", "c", "used", "never-bound"):
        exchange(wire, name, auto_delete=True)
    exchange(wire, "plain")
    for source, destination in [("b", "c"), ("a", "b"), ("a", "c"), ("used", "a"), ("plain", "a")]:
        wire.bind(source, exchange=destination)
    wire.bind("used", exchange="plain")
    wire.bind("c", queue="q")
    wire.unbind("never-bound", queue="q")
    remove(wire)
    assert names(wire) - {"q"} == {"used", "never-bound", "plain"}
    assert list(wire.call("ListBindings").bindings) == [binding("used", exchange="plain")]


def test_a_cycle_of_auto_delete_exchanges_goes_whole_once_it_is_broken(wire):
    for name in "abc":
        exchange(wire, name, auto_delete=True)
    for source, destination in ("ab", "bc", "ca"):
        wire.bind(source, exchange=destination)
    wire.unbind("c", exchange="a")
    assert names(wire) == set()


def test_an_internal_exchange_refuses_only_its_own_messages_of_a_stream(wire):
    exchange(wire, "inner", internal=True)
    wire.queue()
    wire.bind("inner", queue="q")
    with refused("FAILED_PRECONDITION", "EXCHANGE_INTERNAL"):
        wire.publish(message(), message("inner"))
    stream = wire.publish_stream()
    stream.send(wire.frame(message(), message("inner"), message()))
    assert [(r.index, r.reason) for r in stream.receive().refusals] == [(1, "EXCHANGE_INTERNAL")]
    assert wire.stats() == (2, 0, 0)

    wire.call("DeleteExchange", name="inner")
    exchange(wire, "inner")
    wire.bind("inner", queue="q")
    assert wire.publish(message("inner")).outcomes == [OUTCOME_ROUTED]


def test_bindings_alternates_and_dead_letters_reach_an_internal_exchange(wire):
    exchange(wire, "inner", internal=True)
    wire.queue()
    wire.bind("inner", queue="q")
    wire.bind("amq.fanout", exchange="inner")
    wire.exchange("outer", "direct", {"alternate-exchange": "inner"})
    wire.queue("full", {"x-max-length": 0, "x-dead-letter-exchange": "inner"})
    wire.publish(message("amq.fanout"), message("outer"), message("", "full"))
    assert [d.message.exchange for d in wire.drain(count=3)] == ["amq.fanout", "outer", "inner"]


def test_an_argument_of_another_type_is_kept_only_on_request_and_has_no_effect(wire):
    odd = Exchange(name="e", type="fanout", arguments=table({"x-delayed-type": "direct"}))
    with refused("INVALID_ARGUMENT", "INVALID_ARGUMENT"):
        wire.call("DeclareExchange", exchange=odd)
    wire.call("DeclareExchange", exchange=odd, keep_unknown_arguments=True)
    wire.queue()
    wire.bind("e", "other", queue="q")
    assert wire.publish(message("e", headers={"x-delay": 10**6})).outcomes == [OUTCOME_ROUTED]
    assert wire.call("GetExchange", name="e").exchange == odd


@pytest.mark.parametrize("end", ["kill", "stop"])
def test_a_start_removes_what_is_transient_or_was_owned(start_daemon, end):
    daemon = start_daemon()
    with Wire(daemon.address) as wire:
        queue(wire, "transient", transient=True)
        queue(wire, "auto", auto_delete=True)
        exchange(wire, "passing", transient=True)
        exchange(wire, "bereft", auto_delete=True)
        exchange(wire, "inner", auto_delete=True, internal=True)
        wire.bind("passing", queue="auto")
        wire.bind("bereft", queue="transient")
        wire.bind("inner", queue="auto")
        wire.publish(message("passing"))
        consumers = [wire.consume("own", own_queue=OwnQueue(bindings=[binding("bereft")]))]
        consumers.append(wire.consume("auto", exclusive=True))
        consumers[1].take(1)

        getattr(daemon, end)()
        daemon.start()
        assert names(wire) == {"auto", "inner"}
        assert list(wire.call("ListBindings").bindings) == [binding("inner", queue="auto")]
        with refused("FAILED_PRECONDITION", "EXCHANGE_INTERNAL"):
            wire.publish(message("inner"))
        assert len(wire.drain("auto", 1)) == 1
        assert names(wire) == set()
    assert "Traceback" not in daemon.log


def test_a_reload_after_a_failed_commit_keeps_what_is_transient_but_not_what_was_owned(
    start_daemon,
):
    daemon = start_daemon()
    with Wire(daemon.address) as wire:
        queue(wire, transient=True)
        exchange(wire, "e", transient=True)
        wire.fill(1)
        owner = wire.consume("own", own_queue=OwnQueue())
        resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (2**20, resource.RLIM_INFINITY))
        with refused("UNAVAILABLE", "COMMIT_FAILED"):
            wire.publish(message(body=bytes(2 * 2**20)))
        with refused("UNAVAILABLE", "COMMIT_FAILED"):
            owner.receive()
        wait_until(lambda: daemon.metric("exchanged_vhost_up"))
        assert (names(wire), wire.stats()) == ({"q", "e"}, (1, 0, 0))
