import re

import pytest

MERMAID = """\
flowchart LR
  n1(["amq.fanout<br>fanout"])
  n2(["orders<br>topic"])
  n3["q"]
  n4["retry"]
  n5["work"]
  n6(["lost<br>does not exist"])
  n2 --> n1
  n2 -->|"order.#35;"| n5
  n2 -.->|"alternate"| n6
  n4 -.->|"dead letters"| n3
  n5 -.->|"dead letters"| n1
"""
DOT = """\
digraph {
  rankdir=LR
  n1 [label="amq.fanout\\nfanout", shape=ellipse]
  n2 [label="orders\\ntopic", shape=ellipse]
  n3 [label="q", shape=box]
  n4 [label="retry", shape=box]
  n5 [label="work", shape=box]
  n6 [label="lost\\ndoes not exist", shape=ellipse]
  n2 -> n1 [label=""]
  n2 -> n5 [label="order.#"]
  n2 -> n6 [label="alternate", style=dashed]
  n4 -> n3 [label="dead letters", style=dashed]
  n5 -> n1 [label="dead letters", style=dashed]
}
"""
AWKWARD = '"] --> end; %% `<b>&lt;|#35; _é_ \\N\n\\'


@pytest.mark.parametrize(("flags", "drawing"), [("", MERMAID), ("--format dot", DOT)])
def test_a_graph_shows_bindings_alternates_and_dead_letters(exchanged, client, flags, drawing):
    client.declare_exchange("orders", "topic", arguments={"alternate-exchange": "lost"})
    client.declare_queue("work", arguments={"x-dead-letter-exchange": "amq.fanout"})
    to_q = {"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "q"}
    client.declare_queue("retry", arguments=to_q)
    client.bind("orders", queue="work", key="order.#")
    client.bind("orders", exchange="amq.fanout")
    assert exchanged(f"graph {flags}") == (0, drawing, "")


def test_no_name_becomes_mermaid_syntax(exchanged, client):
    client.declare_queue(AWKWARD)
    label = re.search(r'^  n1\["((?:[^\W_]|[ -]|#\d+;)*)"\]$', exchanged("graph")[1], re.M)[1]
    shown = re.sub(r"#(\d+);", lambda match: chr(int(match[1])), label)
    assert shown == AWKWARD.replace("\n", "\\n")


def test_no_name_becomes_dot_syntax(exchanged, client):
    client.declare_queue(AWKWARD)
    label = r'"\"] --> end; %% `<b>&amp;lt;|#35; _é_ \\N\\n\\"'
    assert f"  n1 [label={label}, shape=box]\n" in exchanged("graph --format dot")[1]
