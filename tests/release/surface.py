"""The kinds of things that a release promises, each with the function that observes it."""

import hashlib

from tests.harness import ROOT
from tests.release import command_line, daemon, go, node, proto, python


def _fixtures():
    for file in ROOT.glob("tests/fixtures/format-*"):
        yield f"{file.name}: has the SHA-256 {hashlib.sha256(file.read_bytes()).hexdigest()}"


KINDS = {
    "proto": proto.facts,
    "python": python.facts,
    "node": node.facts,
    "go": go.facts,
    "commands": command_line.commands,
    "settings": command_line.settings,
    "reasons": daemon.reasons,
    "metrics": daemon.metrics,
    "fixtures": _fixtures,
}
