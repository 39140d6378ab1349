from exchanged.doors import backpressure
from tests.amqp.spec import long, method, properties, publish, short


def test_costly_work_rests_as_long_as_it_took(monkeypatch):
    monkeypatch.setattr(backpressure, "monotonic", iter([1, 1.001, 2, 2.5]).__next__)
    assert [backpressure.TimeSlice().rest for _ in range(2)] == [0, 0.5]


def test_vast_tables_arrive_whole_and_in_order_also_as_dead_letters(open_peer):
    peer, vast = open_peer(), b"A" + long(b"V" * 30_000)
    peer.call("queue.declare", queue="dead")
    onward = {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "dead"}
    peer.call("queue.declare", queue="q", arguments=onward)
    encoded, bodies = properties(headers={"vast": vast}), [b"0", b"1", b"2"]
    peer.send(*(publish("q", body, encoded) for body in bodies))
    peer.call("basic.consume", queue="q")
    first = [peer.expect("basic.deliver") for _ in bodies]
    assert [(each.body, each.properties) for each in first] == [(body, encoded) for body in bodies]

    peer.send(method("basic.nack", multiple=True))
    peer.call("basic.consume", queue="dead")
    dead = [peer.expect("basic.deliver") for _ in bodies]
    assert [each.body for each in dead] == bodies
    assert all(short("vast") + vast + short("x-death") in each.properties for each in dead)
