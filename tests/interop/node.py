"""Builds the Node client, once, and runs its programs."""

import functools
import hashlib
import subprocess

from tests.harness import ROOT, clean_environment

PACKAGE = ROOT / "clients/node"


def npm(*arguments, cwd=PACKAGE):
    command = ["npm", "--no-audit", "--no-fund", "--no-update-notifier", *arguments]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def _unless_current(stamp, sources, *arguments):
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()
    if not stamp.exists() or stamp.read_text() != digest:
        npm(*arguments)
        stamp.write_text(digest)


@functools.cache
def build():
    """Generates the code from proto/, and compiles with `tsc --strict`."""
    manifests = [*PACKAGE.glob("package*.json")]
    _unless_current(PACKAGE / "node_modules/.installed", manifests, "ci", "--prefer-offline")
    patterns = ("*.json", "*.yaml", "src/*.ts", "test/*.ts", "examples/*.ts")
    sources = [path for pattern in patterns for path in PACKAGE.glob(pattern)]
    sources += ROOT.glob("proto/**/*.proto")
    _unless_current(PACKAGE / "dist/.built", sources, "run", "build")


def command(script, *arguments):
    """`script` is a path below dist/, such as test/interop.js."""
    build()
    return ["node", str(PACKAGE / "dist" / script), *arguments]


def run(script, *arguments, **variables):
    env = clean_environment(**variables)
    argv = command(script, *arguments)
    return subprocess.run(argv, env=env, capture_output=True, text=True, timeout=300)
