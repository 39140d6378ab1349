import asyncio
import pickle

import pytest

from exchanged.client import (
    AlreadyExists,
    AsyncClient,
    Binding,
    Client,
    Exchange,
    FailedPrecondition,
    InvalidArgument,
    NotFound,
    Queue,
    Vhost,
)


def test_what_is_declared_can_be_read_back(client):
    client.declare_exchange("x", "headers", arguments={"alternate-exchange": "amq.fanout"})
    client.bind("x", queue="q", arguments={"x-match": "any", "n": 1})
    client.bind("amq.topic", exchange="x", key="a.#")
    client.publish("amq.topic", "a.b", headers={"n": 1})

    exchange = Exchange(
        name="x",
        type="headers",
        arguments={"alternate-exchange": "amq.fanout"},
        bindings=1,
        delayed=0,
    )
    assert client.get_exchange("x") == exchange
    assert exchange in client.list_exchanges()
    queue = Queue(name="q", arguments={}, ready=1, unacked=0, waiting=0, consumers=0)
    assert [client.get_queue("q")] == client.list_queues() == [queue]
    to_queue = Binding(
        source="x", queue="q", exchange=None, key="", arguments={"x-match": "any", "n": 1}
    )
    to_exchange = Binding(source="amq.topic", queue=None, exchange="x", key="a.#", arguments={})
    assert client.list_bindings() == [to_exchange, to_queue]
    assert client.list_bindings(source="x") == client.list_bindings(queue="q") == [to_queue]
    assert client.list_bindings(exchange="x") == [to_exchange]


def test_removing_reports_what_went(client):
    client.declare_exchange("x", "direct")
    client.bind("x", queue="q", key="k")
    client.publish("x", "k")
    assert client.purge_queue("q") == 1
    client.publish("x", "k")
    client.unbind("x", queue="q", key="k")
    assert client.delete_exchange("x", if_unused=True) == 0
    assert client.delete_queue("q") == 1
    assert client.list_queues() == []


def test_a_virtual_host_comes_and_goes(client, vhost):
    other = Vhost(name=f"{vhost} too")
    client.declare_vhost(other.name)
    assert other in client.list_vhosts()
    client.delete_vhost(other.name)
    assert other not in client.list_vhosts()


def test_a_list_goes_through_all_pages(daemon, vhost, monkeypatch):
    monkeypatch.setattr("exchanged.client._pages._PAGE_SIZE", 3)
    names = [f"q{n}" for n in range(10)]

    async def scenario():
        async with AsyncClient(daemon.address, vhost=vhost) as client:
            await asyncio.gather(*map(client.declare_queue, names))
            return await client.list_queues()

    assert [queue.name for queue in asyncio.run(scenario())] == names


@pytest.mark.parametrize(
    ("call", "error", "reason"),
    [
        (lambda c: c.get_queue("nope"), NotFound, "QUEUE_NOT_FOUND"),
        (lambda c: c.consume("nope"), NotFound, "QUEUE_NOT_FOUND"),
        (lambda c: c.publish("nope", ""), NotFound, "EXCHANGE_NOT_FOUND"),
        (lambda c: c.declare_exchange("x", "topic"), AlreadyExists, "EXCHANGE_MISMATCH"),
        (lambda c: c.declare_exchange("y", "topik"), InvalidArgument, "UNKNOWN_EXCHANGE_TYPE"),
        (lambda c: c.delete_queue("q", if_empty=True), FailedPrecondition, "QUEUE_NOT_EMPTY"),
        (
            lambda c: c.declare_queue("r", arguments={"x-max-lenght": 1}),
            InvalidArgument,
            "UNKNOWN_ARGUMENT",
        ),
    ],
)
def test_a_refusal_has_a_type_and_a_reason_that_survive_pickling(client, call, error, reason):
    client.declare_exchange("x", "direct")
    client.publish("", "q")
    with pytest.raises(error) as caught:
        call(client)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), copy.reason, copy.code) == (error, reason, error.code)


@pytest.mark.parametrize("destinations", [{}, {"queue": "q", "exchange": "amq.fanout"}])
def test_a_binding_takes_exactly_one_destination(client, destinations):
    with pytest.raises(TypeError, match="one destination"):
        client.bind("amq.topic", **destinations)


def test_the_environment_names_the_server_and_the_virtual_host(client, daemon, vhost, monkeypatch):
    monkeypatch.setenv("EXCHANGED_SERVER", daemon.address)
    monkeypatch.setenv("EXCHANGED_VHOST", vhost)
    with Client() as other:
        assert other.list_queues() == client.list_queues()
