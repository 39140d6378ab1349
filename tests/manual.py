"""Runs the snippets of a manual page as a reader would type them."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.harness import ROOT, clean_environment

_END = "-- the command has ended with"


def snippets(page):
    """Each fenced block's language and text."""
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def environment(**variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return clean_environment(PATH=path, **variables)


def check_transcript(transcript, directory, env):
    """Types the `$` lines into one shell. Each must print the lines below it, and succeed."""
    steps = [step.split("\n", 1) for step in re.split(r"^\$ ", transcript, flags=re.MULTILINE)[1:]]
    script = "".join(f'{command}\necho "{_END} $?"\n' for command, _ in steps)
    done = subprocess.run(
        ["bash", "-c", script], cwd=directory, env=env, capture_output=True, text=True, timeout=120
    )
    results = re.findall(rf"(.*?){_END} (\d+)\n", done.stdout, re.DOTALL)
    assert [(printed.strip(), code) for printed, code in results] == [
        (expected.strip(), "0") for _, expected in steps
    ], done.stderr
