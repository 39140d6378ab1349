"""Installing as a new user does, into a fresh environment, from what is committed."""

import re
import subprocess
import sys

import pytest

from tests.harness import ROOT, clean_environment

pytestmark = pytest.mark.timeout(600)
ANY_PORTS = clean_environment(
    EXCHANGED_LISTEN="127.0.0.1:0", EXCHANGED_METRICS_LISTEN="127.0.0.1:0"
)


def serves(command, exchanged, directory):
    with subprocess.Popen(
        command, cwd=directory, env=ANY_PORTS, stderr=subprocess.PIPE, text=True
    ) as daemon:
        try:
            found = (re.search(r"serving on (\S+)", line) for line in daemon.stderr)
            server = ["--server", next(filter(None, found))[1]]
            listing = [exchanged, "list", "exchanges", *server]
            return "amq.topic" in subprocess.check_output(listing, cwd=directory, text=True)
        finally:
            daemon.terminate()


def test_make_run_does_all_of_its_own_set_up(tmp_path):
    subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path], check=True)
    assert serves(["make", "run"], tmp_path / ".venv/bin/exchanged", tmp_path)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_pip_gives_a_command_that_works_outside_the_checkout(tmp_path, source):
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True)
        (package,) = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    subprocess.run([tmp_path / "venv/bin/pip", "install", "--quiet", package], check=True)
    exchanged = tmp_path / "venv/bin/exchanged"
    assert serves([exchanged, "serve"], exchanged, tmp_path)
