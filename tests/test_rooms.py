"""The shape of the code: imports point down, and the core touches nothing outside itself."""

import ast

import pytest

from tests.harness import ROOT

ROOMS = [
    "cli",
    "definitions",
    "drill",
    "maintenance",
    "daemon",
    "cluster",
    "amqp",
    "rpc",
    "access",
    "history",
    "engine",
    "log",
    "state",
    "routing",
    "resources",
    "limits",
    "errors",
    "text",
    "client",
]
CORE = ["state", "routing", "limits", "errors"]
PURE = {
    *(
        "array",
        "bisect",
        "collections",
        "contextlib",
        "functools",
        "hashlib",
        "heapq",
        "copy",
        "dataclasses",
        "decimal",
        "difflib",
        "enum",
        "fractions",
    ),
    *("itertools", "json", "math", "operator", "re", "sys", "typing"),
    *("exchanged", "google", "xxhash"),
}


def imports(room):
    files = [*ROOT.glob(f"exchanged/{room}/**/*.py"), *ROOT.glob(f"exchanged/{room}.py")]
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{file} has a relative import"
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("room", ROOMS)
def test_imports_point_down(room):
    used = {name.split(".")[1] for name in imports(room) if name.startswith("exchanged.")}
    assert used <= {*ROOMS[ROOMS.index(room) :], "v1"}


@pytest.mark.parametrize("room", CORE)
def test_the_core_has_no_io_and_no_clock(room):
    assert {name.split(".")[0] for name in imports(room)} <= PURE
    assert not [name for name in imports(room) if name.endswith("_grpc")]
