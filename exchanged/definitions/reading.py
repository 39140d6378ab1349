"""The shape of a definitions file: its sections, their keys and their types."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from exchanged.definitions.document import Document, Path
from exchanged.definitions.findings import Effect, Findings, Subject, name_binding
from exchanged.errors import quote

_REQUIRED = object()
# Each key's type, and its value where it is absent. `float` takes any number, `object` anything.
_Shape = Mapping[str, tuple[type, object]]
_NAMED: _Shape = {"name": (str, _REQUIRED), "vhost": (str, None)}
_DECLARED: _Shape = {
    **_NAMED,
    "durable": (bool, True),
    "auto_delete": (bool, False),
    "arguments": (dict, {}),
}
_RULE: _Shape = {
    "pattern": (str, _REQUIRED),
    "definition": (dict, _REQUIRED),
    "apply-to": (str, "all"),
    "priority": (float, 0),
}
_SHAPES: Mapping[str, _Shape] = {
    "vhost": {
        "name": (str, _REQUIRED),
        "metadata": (dict, {}),
        "default_queue_type": (str, None),
        **dict.fromkeys(["limits", "description", "tags", "tracing"], (object, None)),
    },
    "exchange": {**_DECLARED, "type": (str, _REQUIRED), "internal": (bool, False)},
    "queue": {**_DECLARED, "type": (str, None)},
    "binding": {
        "vhost": (str, None),
        "source": (str, _REQUIRED),
        "destination": (str, _REQUIRED),
        "destination_type": (str, _REQUIRED),
        "routing_key": (str, ""),
        "arguments": (dict, {}),
        "properties_key": (object, None),
    },
    "policy": {**_NAMED, **_RULE},
    "parameter": {**_NAMED, "component": (str, _REQUIRED), "value": (object, None)},
}
_TAKEN = {
    "vhosts": "vhost",
    "exchanges": "exchange",
    "queues": "queue",
    "bindings": "binding",
    "policies": "policy",
    "parameters": "parameter",
}
_USERS = "users and their rights; add them with `exchanged user add`"
# Sections that are not imported. Only one key of each is read, so that no password hash or URI can
# reach the output.
_NOT_TAKEN = {
    "users": ("name", "user", _USERS),
    "permissions": ("user", "permissions of", _USERS),
    "topic_permissions": ("user", "topic permissions of", _USERS),
    "global_parameters": ("name", "global parameter", "global parameters"),
}
_LABELS = (
    *("rabbit_version", "rabbitmq_version", "product_name", "product_version", "explanation"),
    *("rabbitmq_definition_format", "original_cluster_name", "original_vhost_name"),
    *("description", "metadata", "limits"),
)
_TYPE_NAMES = {
    str: "a string",
    bool: "true or false",
    float: "a number",
    list: "a list",
    dict: "an object",
    type(None): "null",
}


@dataclass(slots=True)
class Entry:
    """`fields` has every key of its kind's shape, each of the right type."""

    kind: str
    path: Path
    fields: dict[str, Any]
    vhost: str | None
    # The entry is malformed. Only its name is used, to avoid further errors about its bindings.
    faulty: bool = False

    def __getitem__(self, key: str) -> Any:
        return self.fields[key]

    @property
    def subject(self) -> Subject:
        if self.kind == "binding":
            parts = ("source", "destination_type", "destination", "routing_key")
            return Subject(name_binding(*map(self.fields.__getitem__, parts)), self.vhost)
        return Subject(f"{self.kind} {quote(self['name'])}", self.vhost)


def read(document: Document, findings: Findings) -> list[Entry]:
    root, known = document.root, (*_TAKEN, *_NOT_TAKEN, *_LABELS)
    findings.mistakes += document.oddities
    odd = {path[:2] for path, _ in document.oddities}
    if not isinstance(root, dict) or root.keys().isdisjoint({*_TAKEN, *_NOT_TAKEN}):
        findings.mistake(
            (),
            "these are not RabbitMQ's definitions, which are an object with lists such as "
            '"exchanges", "queues" and "bindings"',
        )
        return []
    _unknown_keys(root, known, (), findings)
    entries = []
    for section, kind in _TAKEN.items():
        for path, item in _items(root, section, findings):
            entry = _entry(kind, _SHAPES[kind], item, path, findings)
            if kind == "parameter" and not entry.faulty and entry["component"] == "operator_policy":
                entry = _operator_policy(entry, findings)
            entry.faulty |= path in odd
            entries.append(entry)
    for section, (key, noun, remark) in _NOT_TAKEN.items():
        for _, item in _items(root, section, findings):
            name = item.get(key)
            subject = Subject(f"{noun} {quote(name if isinstance(name, str) else '')}")
            findings.note(Effect.LEFT_OUT, remark, subject)
    return entries


def _items(
    root: dict[str, Any], section: str, findings: Findings
) -> Iterator[tuple[Path, dict[str, Any]]]:
    items = root.get(section)
    if items is not None and _expect(list, items, (section,), findings):
        for index, item in enumerate(items):
            if _expect(dict, item, (section, index), findings):
                yield (section, index), item


def _entry(kind: str, shape: _Shape, item: dict[str, Any], path: Path, findings: Findings) -> Entry:
    before = len(findings.mistakes)
    fields: dict[str, Any] = {}
    meant = _unknown_keys(item, shape, path, findings)
    for key, (wanted, default) in shape.items():
        value = item.get(key)
        if wanted is dict and isinstance(value, list):
            value = _from_pairs(value)
        elif wanted is bool and value in ("true", "false"):
            # RabbitMQ takes an exchange's flags as strings too, and exports them as it got them.
            value = value == "true"
        if value is None and default is not _REQUIRED:
            fields[key] = default
        elif key not in item:
            if key not in meant:
                findings.mistake(path, f"the {kind} has no {quote(key)}")
        elif wanted is object or _expect(wanted, value, (*path, key), findings):
            fields[key] = value
    vhost = fields.get("name" if kind == "vhost" else "vhost")
    return Entry(kind, path, fields, vhost, faulty=len(findings.mistakes) > before)


def _operator_policy(parameter: Entry, findings: Findings) -> Entry:
    path, value = (*parameter.path, "value"), _from_pairs(parameter["value"])
    if not _expect(dict, value, path, findings):
        return Entry("operator policy", path, {}, parameter.vhost, faulty=True)
    entry = _entry("operator policy", _RULE, value, path, findings)
    entry.fields["name"], entry.vhost = parameter["name"], parameter.vhost
    return entry


def _from_pairs(value: Any) -> Any:
    """RabbitMQ writes some objects, empty ones too, as lists of pairs."""
    if isinstance(value, list) and all(
        isinstance(pair, list) and len(pair) == 2 and isinstance(pair[0], str) for pair in value
    ):
        return dict(value)
    return value


def _expect(wanted: type, value: object, path: Path, findings: Findings) -> bool:
    found = dict if isinstance(value, dict) else float if type(value) is int else type(value)
    if found is not wanted:
        was = str(value).lower() if found is bool else _TYPE_NAMES[found]
        findings.mistake(path, f"it is {was}, but must be {_TYPE_NAMES[wanted]}")
    return found is wanted


def _unknown_keys(
    item: dict[str, Any], known: Collection[str], path: Path, findings: Findings
) -> list[str]:
    """Reports unknown keys, and returns the known keys that they were probably meant to be.

    A near miss is a mistake. Any other key gets only a note, since a newer RabbitMQ may have added
    it.
    """
    meant = []
    for key in item:
        if key in known:
            continue
        if near := nearest(key, [each for each in known if each not in item]):
            findings.mistake((*path, key), f"the key is unknown; did you mean {quote(near)}?")
            meant.append(near)
        else:
            where = f" in {path[0]}" if path else ""
            findings.note(Effect.LEFT_OUT, "unknown keys", Subject(f"{quote(key, 60)}{where}"))
    return meant


def nearest(unknown: str, known: Collection[str]) -> str | None:
    return next(iter(get_close_matches(unknown[:60].lower(), known, n=1, cutoff=0.8)), None)
