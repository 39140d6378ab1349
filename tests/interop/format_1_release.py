"""The release that wrote store format 1, taken from the repository's history."""

import io
import subprocess
import tarfile

from exchanged.log.checksum import FORMAT
from tests.harness import EXCHANGED, ROOT, Daemon, clean_environment

COMMIT = "ec70869880bbd9aa0e38fc4c813627887de73160"
REFUSAL = f"has store format {FORMAT}, and this version of exchanged"


class Release:
    def __init__(self, directory):
        done = subprocess.run(
            ["git", "archive", COMMIT, "exchanged"], cwd=ROOT, capture_output=True
        )
        assert done.returncode == 0, f"these tests need the full git history: {done.stderr}"
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            for member in archive:
                if member.isfile():
                    (file := directory / member.name).parent.mkdir(parents=True, exist_ok=True)
                    file.write_bytes(archive.extractfile(member).read())
        self.root = directory

    def daemon(self, directory, *flags):
        """It is not started. Set its `root` to ROOT to upgrade it."""
        daemon = Daemon(directory, *flags)
        daemon.root = self.root
        return daemon

    def run(self, *arguments, code=0):
        done = subprocess.run(
            [*EXCHANGED, *map(str, arguments)],
            cwd=self.root,
            env=clean_environment(),
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr
        return done.stdout + done.stderr
