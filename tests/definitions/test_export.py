import json
from datetime import UTC, datetime

import pytest

from exchanged.client import Client


def routes(client):
    keys = map(str, range(40))
    return [client.explain("hash", "", headers={"id": key}).queues for key in keys]


def test_an_export_round_trips(start_daemon, exchanged, tmp_path):
    first, second = start_daemon(), start_daemon()
    odd = 'a/b "é"\n\x1b'
    with Client(first.address, vhost=odd) as client:
        client.declare_vhost(odd)
        client.declare_vhost("empty")
        delayed = {"x-delayed-type": "x-consistent-hash", "hash-header": "id"}
        client.declare_exchange("hash", "x-delayed-message", arguments=delayed)
        client.declare_queue(odd, arguments={"x-delivery-limit": 2, "x-message-ttl": 5.0})
        client.declare_queue("b")
        for name, weight in [(odd, "9"), (odd, "1"), ("b", "2"), ("b", "19")]:
            client.bind("hash", queue=name, key=weight)
        client.bind("amq.match", exchange="hash", arguments={"a": [1, 1.5, {"b": True}], "c": None})
        before = routes(client), client.list_bindings(), client.list_queues()

    code, text, _ = exchanged(f"export --server {first.address}")
    assert code == 0
    assert [each["name"] for each in json.loads(text)["vhosts"]] == ["/", odd, "empty"]
    (file := tmp_path / "all.json").write_text(text)
    assert exchanged(f"import {file} --server {second.address}")[0] == 0
    assert exchanged(f"export --server {second.address}")[1] == text
    with Client(second.address, vhost=odd) as client:
        assert (routes(client), client.list_bindings(), client.list_queues()) == before
    again = json.loads(exchanged(f"import {file} --json --server {first.address}")[1])
    assert not any(added for each in again["vhosts"] for added in each["added"].values())


@pytest.mark.parametrize("value", [b"\xff", datetime(2030, 1, 1, tzinfo=UTC), [float("inf")]])
def test_it_says_what_json_cannot_hold(client, vhost, exchanged, value):
    client.declare_queue("q")
    client.bind("amq.match", queue="q", key="odd", arguments={"a": value})
    client.bind("amq.match", queue="q", key="plain")
    code, out, err = exchanged(f"export --vhost {vhost}")
    exported = json.loads(out)
    assert (code, exported["vhosts"]) == (0, [{"name": vhost}])
    assert [each["routing_key"] for each in exported["bindings"]] == ["plain"]
    assert "JSON cannot hold" in err
    assert 'key "odd"' in err


def test_a_missing_virtual_host_prints_no_definitions(client, exchanged):
    assert exchanged("export --vhost no") == (1, "", 'exchanged: there is no virtual host "no"\n')
