"""The daemon and the tools for a stopped store, under the limits of `ulimit`."""

import os
import resource
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from exchanged.client import Client, ResourceExhausted
from exchanged.log.directory import Catalog, DataDirectory
from tests import harness
from tests.harness import EXCHANGED, ROOT, Daemon, clean_environment, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs prlimit and /proc")

KIB_IN_A_GIB = 1 << 20
# Root is exempt from `ulimit -u`, so this refuses threads as Python does, while a file exists.
WITHOUT_THREADS = """
import os, sys, threading
from exchanged.cli import main
marker, start = sys.argv.pop(1), threading.Thread.start
def refusing(thread):
    if os.path.exists(marker) and thread.name.startswith(open(marker).read()):
        raise RuntimeError("can't start new thread")
    start(thread)
threading.Thread.start = refusing
main()
"""


def under(ulimit):
    return ["sh", "-c", f'ulimit {ulimit} && exec "$@"', "sh", *EXCHANGED]


def run(command, *arguments):
    return subprocess.run(
        [*command, *map(str, arguments)],
        cwd=ROOT,
        env=clean_environment(),
        capture_output=True,
        text=True,
        timeout=60,
    )


@pytest.fixture
def daemon_by(tmp_path, monkeypatch):
    """Gives the test's one daemon, which from now on is started by this command."""
    daemon = Daemon(tmp_path)

    def by(command):
        monkeypatch.setattr(harness, "EXCHANGED", command)
        return daemon

    yield by
    daemon.kill()


def fill(directory, count):
    with closing(DataDirectory(directory)) as opened:
        for name in ["/", *map(str, range(1, count))]:
            opened.add(name)


def check_stored(daemon, names):
    catalog = Catalog.read(daemon.data_dir)
    assert (set(catalog.vhosts), catalog.discard) == (set(names), [])
    assert set(daemon.data_dir.glob("vhosts/*")) == set(catalog.paths(daemon.data_dir).values())


def check_serves(daemon, name):
    with Client(daemon.address, vhost=name, timeout=20) as client:
        client.declare_queue("q")
        assert client.publish("", "q").sequence


def check_start_is_refused(daemon, *words):
    daemon.launch()
    assert daemon.process.wait(timeout=30) == 1
    (line,) = daemon.log.splitlines()
    assert all(word in line for word in words), line


@pytest.mark.parametrize("ulimit", ["-n 180", f"-v {140 * KIB_IN_A_GIB}"])
def test_a_virtual_host_that_does_not_fit_is_refused_and_leaves_nothing(daemon_by, ulimit):
    daemon, names = daemon_by(under(ulimit)).start(), ["/"]
    with Client(daemon.address, timeout=20) as client:
        with pytest.raises(ResourceExhausted) as refused:
            for name in map(str, range(40)):
                client.declare_vhost(name)
                names.append(name)
        assert refused.value.reason == "TOO_MANY_VHOSTS"
        assert f"ulimit {ulimit[:2]}" in refused.value.detail
        assert len(names) > 2
        assert {each.name for each in client.list_vhosts()} == set(names)
        check_stored(daemon, names)
        client.delete_vhost(names.pop())
        client.declare_vhost("instead")
    assert "ERROR" not in daemon.log
    daemon.crash_and_restart()
    for name in [*names, "instead"]:
        check_serves(daemon, name)


@pytest.mark.parametrize(
    ("ulimit", "vhosts", "words"),
    [
        ("-n 64", 15, ["15 virtual hosts", "64 open files", "ulimit -n"]),
        ("-n 12", 1, ["12 open files", "ulimit -n"]),
        (f"-v {8 * KIB_IN_A_GIB}", 0, ["8.0 GiB of address space", "ulimit -v"]),
        (f"-v {24 * KIB_IN_A_GIB}", 1, ["24.0 GiB of address space", "ulimit -v"]),
        (f"-v {70 * KIB_IN_A_GIB}", 3, ["3 virtual hosts", "ulimit -v"]),
    ],
)
def test_a_start_that_does_not_fit_is_refused_in_one_line(daemon_by, ulimit, vhosts, words):
    daemon = daemon_by(under(ulimit))
    if vhosts:
        fill(daemon.data_dir, vhosts)
    check_start_is_refused(daemon, *words)


def test_a_node_that_could_open_no_copy_does_not_join_its_cluster(daemon_by):
    daemon = daemon_by(under(f"-v {8 * KIB_IN_A_GIB}"))
    daemon.flags = ("--cluster", f"postgresql:///none?host={daemon.data_dir}")
    check_start_is_refused(daemon, "ulimit -v")


@pytest.mark.parametrize("ulimit", ["-Sn 32", f"-Sv {8 * KIB_IN_A_GIB}"])
def test_a_soft_limit_is_raised(daemon_by, ulimit):
    daemon = daemon_by(under(ulimit))
    fill(daemon.data_dir, 8)
    assert run(under(ulimit), "compact", "--data-dir", daemon.data_dir).returncode == 0
    check_serves(daemon.start(), "7")


def test_without_threads_a_declare_and_a_start_are_refused_and_the_rest_goes_on(
    daemon_by, tmp_path
):
    marker = tmp_path / "no-threads"
    daemon = daemon_by([sys.executable, "-c", WITHOUT_THREADS, str(marker)]).start()
    marker.write_text("")
    with Client(daemon.address) as client, pytest.raises(ResourceExhausted, match="ulimit -u"):
        client.declare_vhost("more")
    check_stored(daemon, ["/"])
    check_serves(daemon, "/")
    # More than the scrapes that may be open at once.
    for _ in range(70):
        with pytest.raises(OSError):
            daemon.scrape()
    assert (daemon.log.count("ERROR"), "Traceback" in daemon.log) == (1, False)
    marker.unlink()
    assert daemon.metric("exchanged_vhost_up") == 1

    daemon.kill()
    for refused in ("", "commit"):
        marker.write_text(refused)
        check_start_is_refused(daemon, "another thread", "ulimit -u")


def cpu_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def test_out_of_files_connections_wait_and_the_log_says_so_once(start_daemon):
    daemon = start_daemon()
    with Client(daemon.address) as client, ExitStack() as waiting:
        client.declare_queue("q")
        soft, hard = resource.prlimit(daemon.pid, resource.RLIMIT_NOFILE)
        resource.prlimit(daemon.pid, resource.RLIMIT_NOFILE, (3, hard))
        for address in (daemon.address, daemon.amqp_address, daemon.metrics_address):
            host, port = address.split(":")
            waiting.enter_context(socket.create_connection((host, int(port))))
        wait_until(lambda: "ulimit -n" in daemon.log, timeout=20)
        used = cpu_seconds(daemon.pid)
        time.sleep(1.5)
        assert cpu_seconds(daemon.pid) - used < 0.5
        assert (daemon.log.count(" ERROR "), daemon.log.count(" WARNING ")) == (1, 0)
        assert client.publish("", "q").sequence == 1
        with pytest.raises(ResourceExhausted, match="ulimit -n"):
            client.declare_vhost("more")
        resource.prlimit(daemon.pid, resource.RLIMIT_NOFILE, (soft, hard))
    check_stored(daemon, ["/"])
    check_serves(daemon, "/")
    assert daemon.metric("exchanged_vhost_up") == 1


def test_a_store_that_does_not_open_is_logged_once_and_tried_again(daemon_by):
    daemon = daemon_by(EXCHANGED)
    fill(daemon.data_dir, 2)
    (obstacle := Catalog.read(daemon.data_dir).paths(daemon.data_dir)["1"] / "head").unlink()
    obstacle.mkdir()
    daemon.start()
    wait_until(lambda: daemon.metric("exchanged_commit_failures_total", vhost="1") >= 3)
    assert daemon.log.count("ERROR") == 1
    obstacle.rmdir()
    check_serves(daemon, "1")


def test_in_a_small_address_space_verify_works_and_the_other_tools_refuse(start_daemon, tmp_path):
    daemon, backup, new = start_daemon(), tmp_path / "backup", tmp_path / "new"
    with Client(daemon.address) as client:
        client.backup(backup)
    daemon.stop()
    limited, source = under(f"-v {8 * KIB_IN_A_GIB}"), ["--data-dir", daemon.data_dir]
    for command in (
        ["compact", *source],
        ["repair", *source, "--into", new],
        ["restore", backup, "--data-dir", new],
    ):
        done = run(limited, *command)
        (line,) = done.stderr.splitlines()
        assert (done.returncode, "ulimit -v" in line) == (1, True), line
        assert not list(new.glob("*"))
    verified = run(limited, "verify", *source)
    assert (verified.returncode, verified.stdout) == (0, 'virtual host "/": whole\n')


def test_verify_does_not_take_a_lack_of_files_for_damage(tmp_path):
    fill(tmp_path, 1)
    done = run(under("-n 5"), "verify", "--data-dir", tmp_path)
    assert (done.returncode, done.stdout) == (1, "")
    assert "ulimit -n" in done.stderr
