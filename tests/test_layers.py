"""The shape of the code: imports point down, and the core touches nothing outside itself."""

import ast
import importlib
import pkgutil

import pytest

from exchanged.engine import commands
from tests.harness import ROOT

LAYERS = [
    "cli",
    "definitions",
    "drill",
    "maintenance",
    "daemon",
    "cluster",
    "amqp",
    "rpc",
    "doors",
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
        "abc",
        "array",
        "bisect",
        "collections",
        "contextlib",
        "functools",
        "hashlib",
        "heapq",
        "dataclasses",
        "decimal",
        "difflib",
        "enum",
        "fractions",
    ),
    *("itertools", "json", "math", "operator", "re", "sys", "typing"),
    *("exchanged", "google", "xxhash"),
}


DOORS = ["amqp", "rpc"]
# All of the engine that a door may use.
FOR_DOORS = {"broker", "commands", "driver", "paging", "sessions", "subscription"}


def nodes(layer):
    files = [*ROOT.glob(f"exchanged/{layer}/**/*.py"), *ROOT.glob(f"exchanged/{layer}.py")]
    assert files
    return [node for file in files for node in ast.walk(ast.parse(file.read_text()))]


def imports(layer):
    for node in nodes(layer):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{layer} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def attributes(layer):
    return {node.attr for node in nodes(layer) if isinstance(node, ast.Attribute)}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    used = {name.split(".")[1] for name in imports(layer) if name.startswith("exchanged.")}
    assert used <= {*LAYERS[LAYERS.index(layer) :], "v1"}


@pytest.mark.parametrize("layer", CORE)
def test_the_core_has_no_io_and_no_clock(layer):
    assert {name.split(".")[0] for name in imports(layer)} <= PURE
    assert not [name for name in imports(layer) if name.endswith("_grpc")]


def test_every_package_is_a_layer():
    found = {path.stem for path in (ROOT / "exchanged").iterdir() if path.name[0] != "_"}
    assert found - {"v1", "py"} == set(LAYERS)


@pytest.mark.parametrize("door", DOORS)
def test_no_door_imports_another(door):
    used = {name.split(".")[1] for name in imports(door) if name.startswith("exchanged.")}
    assert used & set(DOORS) == {door}


@pytest.mark.parametrize("layer", [*DOORS, "doors"])
def test_doors_reach_a_virtual_host_only_through_commands(layer):
    used = {name.split(".")[2] for name in imports(layer) if name.startswith("exchanged.engine.")}
    assert used <= FOR_DOORS
    assert not attributes(layer) & {"turn", "state", "execute", "reading"}
    bases = [base for node in nodes(layer) for base in getattr(node, "bases", ())]
    assert not [base for base in map(ast.unparse, bases) if "Command" in base]


def test_every_command_is_a_frozen_value():
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}")
    kinds = commands.Command.__subclasses__()
    assert len(kinds) > 20
    assert all(kind.__dataclass_params__.frozen for kind in kinds)


@pytest.mark.parametrize("layer", [each for each in LAYERS if each != "state"])
def test_only_the_state_knows_the_kinds_of_queue(layer):
    assert not [name for name in imports(layer) if name.endswith("_queue.FifoQueue")]
    assert "_delivered_below" not in attributes(layer)
