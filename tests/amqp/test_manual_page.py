import subprocess
import sys

from tests.manual import snippets


def test_the_program_of_the_manual_gets_its_delayed_message(daemon, vhost):
    (program,) = (text for language, text in snippets("docs/amqp.md") if language == "python")
    program = program.replace("127.0.0.1:5672", f"{daemon.amqp_address}/{vhost}")
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert (done.returncode, done.stdout) == (0, b"b'tea'\n"), done.stderr
