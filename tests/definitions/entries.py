"""Entries of a definitions file, and a reading of the report."""

import json


def exchange(name, type="direct", arguments=(), **more):
    return {"name": name, "type": type, "arguments": dict(arguments), **more}


def queue(name, arguments=(), **more):
    return {"name": name, "arguments": dict(arguments), **more}


def binding(source, destination, key="", arguments=(), kind="queue", **more):
    ends = {"source": source, "destination": destination, "destination_type": kind}
    return {**ends, "routing_key": key, "arguments": dict(arguments), **more}


def policy(name, pattern, definition, priority=0, to="all"):
    rule = {"pattern": pattern, "definition": definition, "priority": priority, "apply-to": to}
    return {"name": name, **rule}


def operator_policy(name, *rule, **more):
    value = policy(name, *rule, **more)
    return {"name": value.pop("name"), "component": "operator_policy", "value": value}


def notes(output):
    """Each note of a --json report as one line, for each of its subjects."""
    return [
        f"{note['effect']} {subject['what']}: {note['remark']}"
        for note in json.loads(output)["notes"]
        for subject in note["subjects"]
    ]
