import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from exchanged.errors import Reason
from tests.harness import ROOT, wait_until
from tests.manual import check_transcript, environment, snippets

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@contextmanager
def first_terminal(command, clone):
    """Gives the second terminal's variables. The ports are free ones, not the defaults."""
    log = clone / "terminal.log"
    env = environment(EXCHANGED_LISTEN="127.0.0.1:0", EXCHANGED_METRICS_LISTEN="127.0.0.1:0")
    with log.open("w") as output:
        process = subprocess.Popen(
            command, shell=True, cwd=clone, env=env, stderr=output, start_new_session=True
        )
    try:
        address = wait_until(lambda: re.search(r"serving on (\S+)\n", log.read_text()))[1]
        yield environment(EXCHANGED_SERVER=address)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def test_the_readme_works_as_typed(tmp_path):
    # A clone whose set-up is done. tests/interop/test_install.py starts from nothing.
    for name in ("Makefile", "pyproject.toml"):
        (tmp_path / name).symlink_to(ROOT / name)
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv/bin").symlink_to(Path(sys.executable).parent)
    (tmp_path / ".venv/.runtime").touch()
    make_run, before_the_crash, after_it, program = (text for _, text in snippets("README.md"))

    with first_terminal(make_run, tmp_path) as env:
        check_transcript(before_the_crash, tmp_path, env)
    with first_terminal(make_run, tmp_path) as env:
        check_transcript(after_it, tmp_path, env)
        printed = subprocess.check_output([sys.executable, "-c", program], env=env, text=True)
    assert printed == re.search(r"print\(.*# (.*\n)", program)[1]


def test_the_api_page_lists_every_reason():
    page = (ROOT / "docs/api.md").read_text()
    assert [reason for reason in Reason if f"`{reason}`" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
