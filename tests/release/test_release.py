"""This tree keeps what has been released, and the guard notices when a copy of it does not."""

import shutil
import subprocess
import sys

import pytest

from tests.harness import ROOT, clean_environment
from tests.release import record
from tests.release.surface import KINDS

PROTO, PYTHON, NODE, GO = (
    "proto/**/*.proto",
    "exchanged/**/*.py",
    "clients/node/**/*.ts",
    "clients/go/*.go",
)

# The files to search, a text in them, what replaces it, and the start of the guard's complaint.
BREAKS = [
    (PROTO, "bool undo = 2;", "", "proto: DrainRequest.undo"),
    (PROTO, "string reply_to =", "bytes reply_to =", "proto: Message.reply_to"),
    (PROTO, "OUTCOME_DUPLICATE = 4", "OUTCOME_DUPLICATE = 40", "proto: Outcome.OUTCOME_DUPLICATE"),
    (PROTO, "(stream BackupResponse)", "(BackupResponse)", "proto: AdminService.Backup"),
    (PYTHON, '    "NearMiss",\n', "", "python: NearMiss: is a class"),
    (PYTHON, "    peek = _blocking(", "    _peek = _blocking(", "python: Client.peek: is a"),
    (
        PYTHON,
        "def publish_batch(self, messages",
        "def publish_batch(self, batch",
        "python: Client.publish_batch(messages)",
    ),
    (
        PYTHON,
        "def wait_ready(self, *,",
        "def wait_ready(self, *, why: str,",
        "python: Client.wait_ready: requires",
    ),
    (
        PYTHON,
        "DEFAULT_PREFETCH = 100",
        "DEFAULT_PREFETCH = 99",
        "python: Client.consume(prefetch): defaults",
    ),
    (
        PYTHON,
        "self.detail = detail\n        self.reason",
        "self.text = detail\n        self.reason",
        "python: ExchangedError.detail",
    ),
    (NODE, 'export { PreciseDate } from "./times.js";', "", "node: PreciseDate: is exported"),
    (NODE, "async purgeQueue(", "async purge(", "node: Client.purgeQueue"),
    (NODE, "ifEmpty?: boolean", "ifEmpty?: number", "node: Client.deleteQueue(options).ifEmpty"),
    (NODE, "  secretFile?: string;", "", "node: ClientOptions.secretFile"),
    (NODE, "  prefetch?: number;", "  prefetch: number;", "node: ConsumeOptions: requires"),
    (NODE, '"delayed" | "duplicate"', '"delayed"', 'node: Outcome: may be "duplicate"'),
    (NODE, 'variable("VHOST")', 'variable("HOST")', "node: EXCHANGED_VHOST"),
    (GO, "func WithVhost(", "func withVhost(", "go: WithVhost"),
    (
        GO,
        "RequeueAfter(pause time.Duration)",
        "RequeueAfter(pause int)",
        "go: Delivery.RequeueAfter",
    ),
    (GO, "\tRedelivered bool\n", "", "go: Delivery.Redelivered"),
    (GO, "\tAutoDelete\n", "\tLazy\n\tAutoDelete\n", "go: AutoDelete"),
    (PYTHON, "app.command()(top)\n", "", "commands: exchanged top: is a command"),
    (PYTHON, '"--admin"', '"--root"', "commands: exchanged user add --admin"),
    (PYTHON, '_default("24h")', '_default("1h")', "commands: exchanged serve --retain: defaults"),
    (
        PYTHON,
        '"EXCHANGED_INSECURE"',
        '"INSECURE"',
        "commands: exchanged serve --insecure: is also set",
    ),
    (PYTHON, "TOO_FEW = 5", "TOO_FEW = 50", "commands: exit code TOO_FEW"),
    (PYTHON, '"--max-bindings", "COUNT"', '"--bindings", "COUNT"', "settings: max-bindings"),
    (
        PYTHON,
        '"admin", "metrics", "rights")',
        '"admin", "stats", "rights")',
        "settings: users.NAME.metrics",
    ),
    (
        PYTHON,
        '"ALLOW_PLAINTEXT_SECRET")',
        '"PLAINTEXT")',
        "settings: EXCHANGED_ALLOW_PLAINTEXT_SECRET",
    ),
    (PYTHON, 'LAST_NODE = "LAST_NODE"', 'LAST_NODE = "ONLY_NODE"', "reasons: LAST_NODE: is a"),
    (
        PYTHON,
        "DISK_LOW: StatusCode.RESOURCE_EXHAUSTED",
        "DISK_LOW: StatusCode.ABORTED",
        "reasons: DISK_LOW: comes",
    ),
    (PYTHON, '"queue_leases"', '"leases_open"', "metrics: exchanged_queue_leases: is a gauge"),
    (
        PYTHON,
        'GaugeMetricFamily("exchanged_open_streams"',
        'CounterMetricFamily("exchanged_open_streams"',
        "metrics: exchanged_open_streams: is a gauge",
    ),
    (
        PYTHON,
        '[*labels, "cause"]',
        '[*labels, "why"]',
        "metrics: exchanged_drops_total: has the labels",
    ),
    (PYTHON, '"standby_lag_commits"', '"lag"', "metrics: exchanged_cluster_standby_lag_commits"),
    ("tests/fixtures/*.json", '"left"', '"right"', "fixtures: format-1.json"),
]
# The same, with the start of the line that `--extend` adds.
ADDITIONS = [
    (PROTO, "bool undo = 2;", "bool undo = 2; bool planted = 99;", "DrainRequest.planted"),
    (
        PYTHON,
        "def wait_ready(self, *,",
        "def wait_ready(self, *, why: str = '',",
        "Client.wait_ready(why)",
    ),
    (
        PYTHON,
        "def publish_batch(self, messages: Iterable[Message]",
        "def publish_batch(self, messages: Iterable[Message] | None = None",
        "Client.publish_batch: requires nothing",
    ),
    (
        NODE,
        "ifEmpty?: boolean",
        "ifEmpty?: boolean; planted?: number",
        "Client.deleteQueue(options).planted",
    ),
    (NODE, "  ready: number;", "  ready: number;\n  planted: number;", "Queue.planted"),
    (NODE, "reject(): void {", "reject(why?: string): void {", "Delivery.reject(why)"),
    (GO, "\tRedelivered bool\n", "\tRedelivered bool\n\tPlanted int\n", "Delivery.Planted"),
    (
        PYTHON,
        "app.command()(top)\n",
        "app.command()(top)\napp.command('planted')(top)\n",
        "exchanged planted",
    ),
    (
        PYTHON,
        '"admin", "metrics", "rights")',
        '"admin", "metrics", "rights", "planted")',
        "users.NAME.planted",
    ),
    (PYTHON, 'LAST_NODE = "LAST_NODE"', 'LAST_NODE = "LAST_NODE"; PLANTED = "PLANTED"', "PLANTED"),
    (
        PYTHON,
        '("queue_leases",',
        '("planted", "", "leases"), ("queue_leases",',
        "exchanged_planted",
    ),
]


def run(module, *arguments, tree):
    command = [sys.executable, "-m", module, *arguments]
    return subprocess.run(
        command, cwd=tree, env=clean_environment(), capture_output=True, text=True, timeout=150
    )


def copy_with(edits, tree):
    """Texts are searched for, so that it does not matter which file has them."""
    skipped = shutil.ignore_patterns("node_modules", "dist", "generated", "__pycache__")
    for part in ("exchanged", "proto", "clients", "tests/release", "tests/fixtures"):
        shutil.copytree(ROOT / part, tree / part, ignore=skipped)
    shutil.copy(ROOT / "tests/harness.py", tree / "tests")
    for pattern, old, new, _ in edits:
        files = [file for file in tree.glob(pattern) if old in file.read_text()]
        assert files, f"{old!r} is no longer in {pattern}; plant the change in another place"
        for file in files:
            file.write_text(file.read_text().replace(old, new))
    protos = [str(each.relative_to(tree)) for each in tree.glob(PROTO)]
    compiled = run("grpc_tools.protoc", "-Iproto", "--python_out=.", *protos, tree=tree)
    assert compiled.returncode == 0, compiled.stderr
    return tree


def recorded(tree):
    return {fact for kind in KINDS for fact in record.read(kind, tree / "tests/release/record")}


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_that_was_released_is_gone_or_changed(kind):
    released = record.read(kind)
    assert released
    broken = record.breaks(released, set(KINDS[kind]()))
    assert not broken, "\n".join(broken)


def test_each_planted_break_is_named_and_cannot_be_recorded(tmp_path):
    done = run("tests.release", "--extend", tree=copy_with(BREAKS, tmp_path))
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    assert [said for *_, said in BREAKS if f"\n{said}" not in f"\n{done.stdout}"] == []
    assert recorded(tmp_path) == recorded(ROOT)


def test_additions_pass_and_extend_the_record(tmp_path):
    done = run("tests.release", "--extend", tree=copy_with(ADDITIONS, tmp_path))
    assert done.returncode == 0, done.stdout + done.stderr
    assert recorded(tmp_path) > recorded(ROOT)
    added = "\n".join(["", *recorded(tmp_path) - recorded(ROOT)])
    assert [line for *_, line in ADDITIONS if f"\n{line}" not in added] == []


def test_the_fixtures_of_a_released_format_are_not_written_again(monkeypatch, tmp_path):
    from tests.fixtures import write

    monkeypatch.setattr(write, "FORMAT", 1)
    monkeypatch.setattr(write, "__file__", str(tmp_path / "write.py"))
    with pytest.raises(SystemExit, match="format 1 has been released"):
        write.main()
    assert not list(tmp_path.iterdir())


def test_go_sum_has_both_hashes_of_each_requirement():
    sums = (ROOT / "clients/go/go.sum").read_text()
    lines = (ROOT / "clients/go/go.mod").read_text().splitlines()
    required = [" ".join(line.split()[:2]) for line in lines if line.startswith("\t")]
    assert required
    wanted = [f"{each}{part} h1:" for each in required for part in ("", "/go.mod")]
    assert [each for each in wanted if each not in sums] == []
