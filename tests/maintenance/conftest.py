import shutil
import subprocess
from contextlib import closing
from types import SimpleNamespace

import pytest

from exchanged.log.directory import Catalog, DataDirectory
from tests import sample
from tests.harness import EXCHANGED, clean_environment
from tests.rig import Rig


@pytest.fixture(scope="session")
def _original(tmp_path_factory):
    path = tmp_path_factory.mktemp("sample") / "data"
    with closing(DataDirectory(path)) as directory:
        rig = Rig(directory.add("/"))
    sample.fill(rig)
    rig.store.close()
    return path, rig.now


@pytest.fixture
def data(_original, tmp_path):
    """A stopped data directory with the sample in "/"."""
    directory = shutil.copytree(_original[0], tmp_path / "data")
    store = Catalog.read(directory).paths(directory)["/"]
    return SimpleNamespace(
        directory=directory,
        store=store,
        file=store / "data.mdb",
        contents=sample.contents(store),
        now=_original[1],
    )


@pytest.fixture
def exchanged():
    def run(*arguments, code=0):
        done = subprocess.run(
            [*EXCHANGED, *map(str, arguments)],
            env=clean_environment(),
            capture_output=True,
            text=True,
        )
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr
        return done.stdout + done.stderr

    return run
