import json
import subprocess

import pytest

from exchanged.client import Client
from tests.definitions.entries import binding, exchange, notes, queue
from tests.harness import EXCHANGED, ROOT
from tests.manual import check_transcript, environment, snippets
from tests.security import Secured

SHOP = {
    "exchanges": [exchange("orders", "topic"), exchange("größe", "fanout")],
    "queues": [queue("billing", {"x-max-length": 5})],
    "bindings": [
        binding("orders", "größe", "order.#", kind="exchange"),
        binding("größe", "billing"),
    ],
}


def test_an_import_routes_and_can_be_repeated(load, client, vhost):
    counts = "2 exchanges, 1 queue, 2 bindings"
    assert load(SHOP) == (0, f'virtual host "{vhost}": added {counts}\n', "")
    assert list(client.explain("orders", "order.paid").queues) == ["billing"]
    assert load(SHOP)[1] == f'virtual host "{vhost}": added nothing; already there: {counts}\n'


def test_a_dry_run_shows_the_difference_and_changes_nothing(load, client, vhost):
    client.declare_exchange("orders", "topic")
    assert load(SHOP, "--dry-run")[1].splitlines() == [
        f'virtual host "{vhost}": would add 1 exchange, 1 queue, 2 bindings; '
        "already there: 1 exchange",
        '  + exchange "größe", fanout',
        '  + queue "billing" {"x-max-length": 5}',
        '  + binding "orders" -> exchange "größe", key "order.#"',
        '  + binding "größe" -> queue "billing", key ""',
    ]
    assert client.list_queues() == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_reads_the_same_however_it_was_saved(load, encoding, newline):
    text = json.dumps(SHOP, indent=1, ensure_ascii=False)
    for each in (text, text.replace("topic", "topik")):
        assert load(each.replace("\n", newline).encode(encoding), "--dry-run") == load(
            each, "--dry-run"
        )


def test_standard_input(client):
    subprocess.run([*EXCHANGED, "import", "-"], input=json.dumps(SHOP).encode("utf-16"), check=True)
    assert len(client.list_bindings()) == 2


def test_all_mistakes_are_named_with_their_places_and_nothing_changes(load, client):
    client.declare_queue("old")
    code, out, err = load("""{
"exchanges": [{"name": "good", "type": "fanout"}, {"name": "e", "type": "topik"}],
"queues": [
  {"name": "a", "arguments": {"x-max-length": -1, "x-message-ttl": "5"}},
  {"name": "old", "arguments": {"x-max-length": 1}},
  {"name": "b", "durable": "yes", "name": "b"},
  {"name": "c"}, {"name": "c", "arguments": {"x-max-length": 1}}],
"bindings": [
  {"source": "e", "destination": "a", "destination_type": "queue"},
  {"source": "good", "destination": "nope", "destination_type": "queue"},
  {"source": "good", "destination": "c", "destination_type": "queue", "routingkey": "k"}]}""")
    expected = [
        'line 2, column 65: exchanges[1].type: exchange "e" has the unknown type "topik"; did you',
        "line 4, column 31: queues[0].arguments.x-max-length: x-max-length is -1, but must be",
        'line 4, column 51: queues[0].arguments.x-message-ttl: x-message-ttl is "5", but must be',
        'line 5, column 3: queues[1]: it differs from the daemon: queue "old" exists with no',
        "line 6, column 17: queues[2].durable: it is a string, but must be true or false",
        'line 6, column 35: queues[2].name: the key "name" appears more than once',
        "line 7, column 18: queues[4]: it differs from queues[3]",
        'line 10, column 22: bindings[1].destination: queue "nope" is neither in the file nor',
        'line 11, column 71: bindings[2].routingkey: the key is unknown; did you mean "routing_',
    ]
    *lines, last = err.splitlines()
    assert (code, out, last) == (1, "", "exchanged: d.json has 9 mistakes; nothing was changed")
    for line, start in zip(lines, expected, strict=True):
        assert line.startswith(f"exchanged: d.json, {start}")
    assert "good" not in [each.name for each in client.list_exchanges()]


def headers_binding(value):
    return json.dumps(
        {"queues": [queue("q")], "bindings": [binding("amq.match", "q", "", {"a": 0})]}
    ).replace(": 0", f": {value}")


@pytest.mark.parametrize(
    ("content", "path", "message"),
    [
        ("", "", "it is empty"),
        ('{"queues": [', "", "cut short"),
        ('{"queues": [{"name": "q"},]}', "", "no comma before"),
        ('// mine\n{"queues": []}', "", "no comments"),
        ('```json\n{"queues": []}\n```', "", "Markdown"),
        ("{'queues': []}", "", "double quotes"),
        (b'{"queues": [{"name": "gr\xf6\xdfe"}]}', "", "line 1, column 25: the byte 0xf6"),
        pytest.param("[" * 100_000, "", "too deeply", id="deep"),
        pytest.param("1" * 5_000, "", "digits", id="digits"),
        ([], "", "not RabbitMQ's definitions"),
        ({"name": "a-package"}, "", "not RabbitMQ's definitions"),
        ({"queues": {}}, "queues", "it is an object, but must be a list"),
        ({"queues": [], "binding": []}, "binding", 'did you mean "bindings"'),
        ({"queues": ["q"]}, "queues[0]", "must be an object"),
        ({"queues": [{}]}, "queues[0]", 'has no "name"'),
        ({"queues": [queue(None)]}, "queues[0].name", "it is null"),
        ({"queues": [queue("\ud800")]}, "queues[0].name", "surrogate"),
        ({"queues": [queue("q", vhost="\ud800")]}, "queues[0].vhost", "surrogate"),
        ({"queues": [queue("q", vhost="")]}, "queues[0].vhost", "cannot be empty"),
        ({"queues": [queue("")]}, "queues[0].name", "cannot be empty"),
        ({"queues": [queue(7)]}, "queues[0].name", "it is a number, but must be a string"),
        (
            {"queues": [queue("q")], "bindings": [binding("amq.topik", "q")]},
            "bindings[0].source",
            "neither in the file",
        ),
        ({"queues": [queue("q" * 256)]}, "queues[0]", "255 bytes"),
        ({"vhosts": [{"name": "v" * 256}]}, "vhosts[0].name", "255 bytes"),
        (
            {"vhosts": [{"name": "/"}], "queues": [queue("q", vhost="sho")]},
            "queues[0].vhost",
            "sho",
        ),
        ({"exchanges": [exchange("e", "x-delayed-mesage")]}, "exchanges[0].type", "did you mean"),
        ({"exchanges": [exchange("e", "x-delayed-message")]}, "exchanges[0].arguments", "needs"),
        ({"bindings": [binding("a", "b", kind="q")]}, "bindings[0].destination_type", "queue or"),
        (headers_binding("NaN"), "bindings[0].arguments.a", "finite"),
        (headers_binding(2**63), "bindings[0].arguments", "64-bit"),
        (headers_binding("[" * 20 + "]" * 20), "bindings[0].arguments", "deep"),
    ],
)
def test_a_mistake_names_its_cause(load, content, path, message):
    code, out, _ = load(content, "--json")
    [mistake] = json.loads(out)["mistakes"]
    assert (code, mistake["path"]) == (1, path)
    assert message in mistake["message"]


def test_a_missing_file(load, exchanged):
    assert exchanged("import no") == (
        1,
        "",
        "exchanged: cannot read no: No such file or directory\n",
    )


def test_what_is_lost_or_differs_is_listed_without_secrets(load, client):
    content = {
        "users": [{"name": "app", "password_hash": "SECRET"}],
        "global_parameters": [{"name": "cluster_name", "value": "SECRET"}],
        "parameters": [{"name": "s", "component": "shovel", "value": {"uri": "amqp://a:SECRET@h"}}],
        "exchanges": [exchange("dice", "x-random"), exchange("in", internal=True)],
        "queues": [
            queue("amq.gen-1"),
            queue("\x1b[2J", durable=False, auto_delete=True),
            queue(
                "q", {"x-max-priority": 9, "x-mesage-ttl": 1, "x-overflow": "reject-publish-dlx"}
            ),
        ],
        "bindings": [
            binding("dice", "q"),
            binding("in", "amq.gen-1"),
            binding("", "q", "q"),
            binding("amq.match", "q", "", {"x-a": 1}),
        ],
    }
    code, out, _ = load(content, "--json")
    assert code == 0
    for start in [
        'left-out user "app"',
        'left-out parameter "s": "shovel"',
        'left-out exchange "dice"',
        'left-out binding "dice"',
        'left-out queue "amq.gen-1"',
        'differs queue "q": the argument "x-max-priority" is kept without effect',
        'differs queue "q": the argument "x-mesage-ttl" is kept without effect (did you mean',
        'differs queue "q": reject-publish-dlx',
        'differs queue "\\u001b[2J": it is transient',
        'differs binding "amq.match" -> queue "q", key "": attributes that start with x-',
    ]:
        assert any(note.startswith(start) for note in notes(out)), start
    assert client.get_queue("q").arguments == {
        "x-max-priority": 9,
        "x-mesage-ttl": 1,
        "x-overflow": "reject-publish",
    }
    printed = out + load(content, "--dry-run")[1]
    assert "SECRET" not in printed
    assert "\x1b" not in printed


def test_reserved_names_are_left_out_with_what_depends_on_them(load, client):
    content = {
        "exchanges": [
            exchange("amq.dlx"),
            exchange("e", "topic", {"alternate-exchange": "amq.dlx"}),
        ],
        "queues": [
            queue("amq.dead"),
            queue("a", {"x-dead-letter-exchange": "amq.dlx"}),
            queue("b", {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "amq.dead"}),
            queue("c", {"x-dead-letter-exchange": "amq.direct"}),
        ],
        "bindings": [binding("amq.dlx", "a"), binding("e", "amq.dead"), binding("e", "a")],
    }
    code, out, _ = load(content, "--json")
    reserved = 'names that start with "amq.", which are reserved; choose others'
    lost = "which is left out, so they are dropped"
    assert code == 0
    assert sorted(notes(out)) == [
        f'differs exchange "e": its unrouted messages go to exchange "amq.dlx", {lost}',
        f'differs queue "a": its dead letters go to exchange "amq.dlx", {lost}',
        f'differs queue "b": its dead letters go to queue "amq.dead", {lost}',
        'left-out binding "amq.dlx" -> queue "a", key "": bindings of what is left out',
        'left-out binding "e" -> queue "amq.dead", key "": bindings of what is left out',
        f'left-out exchange "amq.dlx": {reserved}',
        f'left-out queue "amq.dead": {reserved}',
    ]
    assert [each.name for each in client.list_queues()] == ["a", "b", "c"]
    assert [(each.source, each.queue) for each in client.list_bindings()] == [("e", "a")]


@pytest.mark.parametrize(
    ("settings", "noted"),
    [
        ({}, False),
        ({"type": "fanout"}, True),
        ({"durable": False}, True),
        ({"auto_delete": True}, True),
        ({"internal": True}, True),
        ({"arguments": {"alternate-exchange": "x"}}, True),
    ],
)
def test_a_built_in_exchange_stays_as_it_is_and_gets_its_bindings(load, client, settings, noted):
    before = client.list_exchanges()
    content = {
        "exchanges": [exchange(name) | settings for name in ("amq.direct", "")],
        "queues": [queue("q")],
        "bindings": [binding("amq.direct", "q", "k")],
    }
    code, out, _ = load(content, "--json")
    assert (code, ["stay as they are" in note for note in notes(out)]) == (0, [True, True] * noted)
    assert list(client.explain("amq.direct", "k").queues) == ["q"]
    client.delete_queue("q")
    assert client.list_exchanges() == before


def test_bindings_of_the_default_exchange_are_left_out(load, client):
    bindings = [binding("", "q", "other"), binding("amq.topic", "", "q", kind="exchange")]
    code, out, _ = load({"queues": [queue("q")], "bindings": bindings}, "--json")
    assert (code, ["of the default exchange" in note for note in notes(out)]) == (0, [True, True])
    assert client.list_bindings() == []


def test_a_flag_may_be_a_string(load, client):
    assert load({"exchanges": [exchange("e", auto_delete="false", internal="true")]})[0] == 0
    made = client.get_exchange("e")
    assert (made.auto_delete, made.internal) == (False, True)


def test_the_default_delivery_limit_of_a_quorum_queue_is_noted(load, exchanged, vhost):
    quorum = {"x-queue-type": "quorum"}
    limited = [queue(f"q{limit}", quorum | {"x-delivery-limit": limit}) for limit in (3, -1, -2)]
    code, out, _ = load({"queues": [queue("classic"), queue("quorum", quorum), *limited]}, "--json")
    [note] = [note for note in notes(out) if "delivery limit of 20" in note]
    assert (code, note.startswith('differs queue "quorum"')) == (0, True)
    assert "delivery limit of 20" in exchanged(f"export --vhost {vhost}")[2]


def test_a_queue_without_a_delivery_limit_has_none_in_rabbitmq_again(load, exchanged, vhost):
    unlimited = {"x-queue-type": "quorum", "x-delivery-limit": -1}
    assert load({"queues": [queue("q", unlimited)]})[0] == 0
    [exported] = json.loads(exchanged(f"export --vhost {vhost}")[1])["queues"]
    assert exported["arguments"] == unlimited


def test_a_delivery_limit_of_minus_one_agrees_with_none(load, client):
    client.declare_queue("q")
    assert "already there: 1 queue" in load({"queues": [queue("q", {"x-delivery-limit": -1})]})[1]
    assert load({"queues": [queue("q", {"x-delivery-limit": 0})]})[0] == 1


def test_dangling_bindings_can_be_skipped(load, client):
    client.declare_queue("here")
    content = {"bindings": [binding("amq.direct", "gone"), binding("amq.direct", "here")]}
    assert load(content)[0] == 1
    assert 'queue "gone"' in load(content, "--skip-dangling")[1]
    assert [each.queue for each in client.list_bindings()] == ["here"]


def test_virtual_hosts_can_be_chosen_and_renamed(load, client, vhost):
    content = {"queues": [queue("of-a", vhost="a"), queue("of-b", vhost="b")]}
    assert load(content, f"--vhost {vhost}")[0] == 2
    assert load(content, "--only c")[0] == 2
    assert load(content, f"--only b --vhost {vhost}")[0] == 0
    assert [each.name for each in client.list_queues()] == ["of-b"]
    assert not {"a", "b"} & {each.name for each in client.list_vhosts()}


def test_many_bindings_arrive_and_are_found_again(load, client):
    content = {
        "queues": [queue("a"), queue("b")],
        "bindings": [binding("amq.topic", "ab"[n % 2], f"k.{n}") for n in range(1_200)],
    }
    assert "added 2 queues, 1200 bindings" in load(content)[1]
    assert "added nothing; already there: 2 queues, 1200 bindings" in load(content)[1]


def test_an_import_that_stops_says_how_far_it_got(load, start_daemon):
    small = start_daemon("--max-queues", "2")
    content, flags = (
        {"queues": [queue(name) for name in "abc"]},
        f"--server {small.address} --vhost /",
    )
    code, _, err = load(content, flags)
    assert code == 1
    assert "--max-queues; the import stopped after 2 of 3 additions" in err
    small.kill()
    small.flags = ()
    small.start()
    assert "added 1 queue; already there: 2 queues" in load(content, flags)[1]


def test_a_user_imports_and_exports_within_their_rights(
    load, exchanged, start_daemon, tmp_path, monkeypatch
):
    rights = {"vhost": "*"} | {right: ["app.*"] for right in ("configure", "consume", "inspect")}
    secured = Secured(tmp_path / "secured", {"app": {"secret": "pw", "rights": [rights]}})
    own = start_daemon(*secured.flags)
    monkeypatch.setenv("EXCHANGED_SECRET", "pw")
    flags = f"--server {own.address} --ca {secured.ca} --user app"
    content = {
        "exchanges": [exchange("app.hash", "x-consistent-hash", vhost="/")],
        "queues": [queue("app.q", vhost="/")],
        "bindings": [binding("app.hash", "app.q", weight, vhost="/") for weight in "21"],
    }
    code, _, err = load(content | {"vhosts": [{"name": "new"}]}, flags)
    assert (code, "stopped after 0 of" in err) == (7, True)
    assert load(content, flags)[0] == 0
    code, out, err = exchanged(f"export {flags}")
    assert (code, len(json.loads(out)["bindings"])) == (0, 2)
    assert "several weights" in err


def test_the_manual_works_as_typed(start_daemon, tmp_path):
    own = start_daemon()
    blocks = snippets(ROOT / "docs/from-rabbitmq.md")
    (tmp_path / "definitions.json").write_text(next(t for kind, t in blocks if kind == "json"))
    transcript = next(text for kind, text in blocks if kind == "console")
    check_transcript(transcript, tmp_path, environment(EXCHANGED_SERVER=own.address))
    with Client(own.address, vhost="shop") as client:
        assert client.get_queue("billing").arguments == {"x-message-ttl": 60000}
