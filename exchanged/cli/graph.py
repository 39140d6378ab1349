"""The `graph` command. Names appear only in labels, so that none can be taken for syntax."""

import enum
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import typer

from exchanged.cli.options import At, JsonObject, Server, Vhost, connect
from exchanged.cli.output import escape, say, to_json
from exchanged.cli.wording import pairs
from exchanged.client import Binding, Exchange, Queue

_ARGUMENTS_SHOWN = 200
_BUILT_IN = {"", "amq.direct", "amq.fanout", "amq.headers", "amq.match", "amq.topic"}


class Format(enum.Enum):
    MERMAID = "mermaid"
    DOT = "dot"


class _Node(NamedTuple):
    name: str
    is_queue: bool = False


class _Edge(NamedTuple):
    source: _Node
    target: _Node
    label: str
    dashed: bool = False


@dataclass(frozen=True)
class _Graph:
    ids: dict[_Node, str]
    # The lines of each node's label.
    labels: dict[_Node, list[str]]
    edges: list[_Edge]


def graph(
    format: Annotated[Format, typer.Option(help="The language to draw in.")] = Format.MERMAID,
    at: At = None,
    json: JsonObject = False,
    server: Server = None,
    vhost: Vhost = None,
) -> None:
    """Draw the exchanges, queues and bindings, in Mermaid or DOT."""
    with connect(server, vhost) as client:
        drawn = _build(
            client.list_exchanges(at=at), client.list_queues(at=at), client.list_bindings(at=at)
        )
    if json:
        say(to_json(_fields(drawn)))
        return
    for line in _mermaid(drawn) if format is Format.MERMAID else _dot(drawn):
        say(line)


def _build(
    exchanges: Sequence[Exchange], queues: Sequence[Queue], bindings: Sequence[Binding]
) -> _Graph:
    edges = [*map(_binding_edge, bindings), *_fallback_edges(exchanges, queues)]
    ends = dict.fromkeys(end for edge in edges for end in (edge.source, edge.target))
    labels = {
        _Node(exchange.name): [exchange.name or "(default)", _type(exchange)]
        for exchange in exchanges
        if exchange.name not in _BUILT_IN or _Node(exchange.name) in ends
    }
    labels |= {_Node(queue.name, True): [queue.name] for queue in queues}
    labels |= {end: [end.name, "does not exist"] for end in ends if end not in labels}
    return _Graph({node: f"n{number}" for number, node in enumerate(labels, 1)}, labels, edges)


def _type(exchange: Exchange) -> str:
    inner = exchange.arguments.get("x-delayed-type")
    return f"{exchange.type}, {inner}" if isinstance(inner, str) else exchange.type


def _binding_edge(binding: Binding) -> _Edge:
    target = _Node(binding.exchange or "") if binding.queue is None else _Node(binding.queue, True)
    arguments = pairs(binding.arguments)
    if len(arguments) > _ARGUMENTS_SHOWN:
        arguments = arguments[:_ARGUMENTS_SHOWN] + "..."
    return _Edge(_Node(binding.source), target, " ".join(filter(None, [binding.key, arguments])))


def _fallback_edges(exchanges: Sequence[Exchange], queues: Sequence[Queue]) -> Iterator[_Edge]:
    for exchange in exchanges:
        if isinstance(alternate := exchange.arguments.get("alternate-exchange"), str):
            yield _Edge(_Node(exchange.name), _Node(alternate), "alternate", dashed=True)
    for queue in queues:
        target = queue.arguments.get("x-dead-letter-exchange")
        key = queue.arguments.get("x-dead-letter-routing-key")
        source = _Node(queue.name, True)
        if target == "" and isinstance(key, str):
            # The default exchange routes them to the queue of that name, with no listed binding.
            yield _Edge(source, _Node(key, True), "dead letters", dashed=True)
        elif isinstance(target, str):
            label = f"dead letters as {key}" if isinstance(key, str) else "dead letters"
            yield _Edge(source, _Node(target), label, dashed=True)


def _fields(graph: _Graph) -> dict[str, object]:
    nodes = [
        {
            "id": id,
            "kind": "queue" if node.is_queue else "exchange",
            "name": node.name,
            "label": graph.labels[node],
        }
        for node, id in graph.ids.items()
    ]
    edges = [
        edge._asdict() | {"source": graph.ids[edge.source], "target": graph.ids[edge.target]}
        for edge in graph.edges
    ]
    return {"nodes": nodes, "edges": edges}


def _mermaid(graph: _Graph) -> Iterator[str]:
    yield "flowchart LR"
    for node, lines in graph.labels.items():
        label = _mermaid_label(*lines)
        yield f"  {graph.ids[node]}" + (f"[{label}]" if node.is_queue else f"([{label}])")
    for edge in graph.edges:
        label = f"|{_mermaid_label(edge.label)}|" if edge.label else ""
        arrow = "-.->" if edge.dashed else "-->"
        yield f"  {graph.ids[edge.source]} {arrow}{label} {graph.ids[edge.target]}"


def _mermaid_label(*lines: str) -> str:
    """Mermaid reads a label as both Markdown and HTML, so escape all but the safest characters."""
    special = r"[^\w .,=-]|_|^[- ]| $|\.(?= |$)"
    coded = (re.sub(special, lambda match: f"#{ord(match[0])};", escape(line)) for line in lines)
    return '"' + "<br>".join(coded) + '"'


def _dot(graph: _Graph) -> Iterator[str]:
    yield "digraph {"
    yield "  rankdir=LR"
    for node, lines in graph.labels.items():
        shape = "box" if node.is_queue else "ellipse"
        yield f"  {graph.ids[node]} [label={_dot_label(*lines)}, shape={shape}]"
    for edge in graph.edges:
        attributes = f"label={_dot_label(edge.label)}" + ", style=dashed" * edge.dashed
        yield f"  {graph.ids[edge.source]} -> {graph.ids[edge.target]} [{attributes}]"
    yield "}"


def _dot_label(*lines: str) -> str:
    special = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    return '"' + "\\n".join(escape(line).translate(special) for line in lines) + '"'
