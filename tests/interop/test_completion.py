"""Presses Tab in bash, zsh and fish, and runs the line that results."""

import sys

import pytest

from exchanged.client import Client
from tests.cli.terminal import Terminal

SHELLS = {
    "bash": ("bash --norc", 'eval "$(exchanged completion bash)"'),
    "zsh": ("zsh -f", 'autoload compinit; compinit -uD; eval "$(exchanged completion zsh)"'),
    "fish": ("fish --no-config", "exchanged completion fish | source"),
}
AWKWARD = """my queue:é 'a' "b" $(echo c) `d` \\ * !e"""

# The real command, except that a busy machine has longer than a second to list the names.
COMMAND = f"""#!{sys.executable}
import exchanged.cli.completion
exchanged.cli.completion._PATIENCE = 60
exchanged.cli.main()
"""


@pytest.mark.parametrize("shell", SHELLS)
def test_tab_completes_commands_names_and_files(shell, daemon, vhost, tmp_path):
    with Client(daemon.address, vhost=vhost) as client:
        client.declare_queue(AWKWARD)
    (tmp_path / "body.txt").write_text("hello")
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/exchanged").write_text(COMMAND)
    (tmp_path / "bin/exchanged").chmod(0o755)
    command, setup = SHELLS[shell]
    where = f"--server {daemon.address} --vhost {vhost}"
    with Terminal(*command.split(), home=tmp_path) as terminal:
        terminal.type(f'export PATH="$HOME/bin:$PATH"; {setup}; printf "%s-%s\\n" set up\n')
        terminal.expect("set-up")
        # The other shells do the quoting themselves.
        for start in ("my\\ queue:", "'my q", '"my q')[: 3 if shell == "bash" else 1]:
            terminal.type(f"exchanged purge {where} {start}\t\n")
            terminal.expect(f'purged queue "{AWKWARD}"')
        terminal.type(f"exchanged publi\t{where} amq.topic k --file bo\t\n")
        terminal.expect("unrouted (sequence")
