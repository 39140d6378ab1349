"""Flags in snapshots, and what a start removes."""

import pytest

from exchanged.engine.commands.consuming import CloseSession, Unsubscribe
from exchanged.engine.commands.topology import DeclareExchange, DeclareQueue, DeleteQueue
from exchanged.engine.sessions import Session
from exchanged.errors import Reason
from exchanged.log.recovery import Replay, finish
from exchanged.state import snapshot
from exchanged.v1.topology_pb2 import Exchange, Queue
from tests.wire import message

GENERATED = "amq.gen-1"


def declare(rig):
    for flag in ("transient", "auto_delete", "internal"):
        rig.do(DeclareExchange(Exchange(name=flag, type="fanout", **{flag: True})))
    for flag in ("transient", "auto_delete", "exclusive"):
        rig.do(DeclareQueue(Queue(name=flag, **{flag: True}), session=Session()))
    rig.do(DeclareQueue(Queue(name=GENERATED), our_name=True))
    rig.bind("auto_delete", queue="exclusive")


def replayed(rig):
    replay = Replay(rig.store, "/")
    finish(replay.steps())
    return replay


@pytest.mark.parametrize("snapshots", [False, True])
def test_a_start_acts_on_the_flags_unasked_and_logs_what_it_removes(rig, snapshots):
    if snapshots:
        rig.restart(tail_bytes=200)
    declare(rig)
    for _ in range(50):
        rig.publish(message("", "transient"), message("", GENERATED))
    assert (replayed(rig).tail_bytes < 200) == snapshots

    rig.restart()
    rig.run()
    state = rig.vhost.state
    assert {name: len(each) for name, each in state.queues.items()} == {
        "auto_delete": 0,
        GENERATED: 50,
    }
    assert state.exchanges.keys() & {"transient", "auto_delete", "internal"} == {"internal"}
    assert snapshot.differences(replayed(rig).state, state) == []
    assert rig.publish(message("internal")).refusals[0].reason == Reason.EXCHANGE_INTERNAL
    rig.do(Unsubscribe([rig.subscribe("auto_delete")]))
    assert list(state.queues) == [GENERATED]


def test_what_is_declared_in_the_first_turn_is_not_taken_for_a_leftover(rig):
    declare(rig)
    rig.publish(message("", "transient"))
    rig.restart()
    rig.do(DeclareQueue(Queue(name="transient", transient=True)))
    rig.run(1000)
    assert len(rig.vhost.state.queues["transient"]) == 0


def test_the_end_of_a_session_spares_a_later_queue_of_the_same_name(rig):
    session = Session()
    rig.do(DeclareQueue(Queue(name="q", exclusive=True), session=session))
    rig.do(DeleteQueue("q", False, False))
    rig.queue()
    rig.do(CloseSession(session))
    assert list(rig.vhost.state.queues) == ["q"]
