"""The unit, as far as it can be checked with no service manager running."""

import os
import re
import shlex
import shutil
import signal
import ssl
import subprocess
import sys
import urllib.request
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path

import pytest

from exchanged.client import Client
from ops.bench.servers import free_ports
from tests.harness import ROOT, clean_environment, wait_until
from tests.interop.cluster.nodes import new_database
from tests.security import Secured, basic

SHIPPED = ROOT / "ops/systemd"
UNIT = (SHIPPED / "exchanged.service").read_text()
INSTALLED = Path(sys.executable).parent.parent
SECRET = "for ops"


def values(key):
    return re.findall(rf"^{key}=(.*)$", UNIT, re.MULTILINE)


def analyze(*arguments):
    done = subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture
def unit(tmp_path):
    copy = tmp_path / "exchanged.service"
    copy.write_text(UNIT.replace("/opt/exchanged", str(INSTALLED)))
    return copy


def test_systemd_has_no_complaint_about_the_unit(unit):
    # It only warns of a key that it does not know.
    assert "exchanged" not in analyze("verify", unit).stderr


def test_the_exposure_is_at_most_what_the_manual_says(unit):
    (stated,) = re.findall(r"exposure of (\d)\.(\d)", (ROOT / "docs/deploying.md").read_text())
    analyze("security", "--offline=true", f"--threshold={''.join(stated)}", unit)


def test_sysusers_makes_the_units_account(tmp_path):
    (tmp_path / "etc").mkdir()
    make = ["systemd-sysusers", f"--root={tmp_path}", SHIPPED / "exchanged.sysusers"]
    subprocess.run(["unshare", "--map-root-user", *make], check=True, capture_output=True)
    for file, key in (("passwd", "User"), ("group", "Group")):
        assert re.findall(r"^\w+", (tmp_path / "etc" / file).read_text(), re.M) == values(key)


def system_calls(names):
    found = set()
    for name in names:
        if name.startswith("@"):
            members = re.findall(r"^ +([@\w-]+)$", analyze("syscall-filter", name).stdout, re.M)
            found |= system_calls(members)
        else:
            found.add(name)
    return found


def install(root, secured, database):
    """Does below `root` what the manual says, with every sample setting turned on.

    Those of a cluster stay off if there is no `database`.
    """

    def moved(text):
        return re.sub(r"/(etc|var/lib)/exchanged", rf"{root}\g<0>", text)

    settings = root / "etc" / values("ConfigurationDirectory")[0]
    settings.mkdir(parents=True)
    sample = moved((SHIPPED / "exchanged.toml").read_text())
    if database:
        sample = re.sub(r'postgresql://[^"]+', database, sample)
        sample = sample.replace("node-1.example.com", "localhost")
        sample = sample.replace("127.0.0.1:7672", "localhost:7672")
        sample = sample.replace(":7672", f":{free_ports(1)[0]}")
    else:
        sample = re.sub(r"^# (cluster|advertise).*", "", sample, flags=re.MULTILINE)
    sample = re.sub(r"^# (?=[\w-]+ = )", "", sample, flags=re.MULTILINE)
    sample = re.sub(r'(?<=")127.0.0.1:\d+', "localhost:0", sample)
    (settings / "exchanged.toml").write_text(sample)
    shutil.copy(secured.cert, settings / "server.pem")
    shutil.copy(secured.key, settings / "server.key")
    shutil.copy(secured.ca, settings / "clients-ca.pem")
    shutil.copy(secured.ca, settings / "nodes-ca.pem")
    (start,) = values("ExecStart")
    command = shlex.split(moved(start).replace("/opt/exchanged", str(INSTALLED)))
    add = [command[0], "user", "add", "ops", "--admin", "--metrics", *command[-2:]]
    subprocess.run(add, input=SECRET, text=True, env=clean_environment(), check=True)
    return command


@contextmanager
def traced(command, trace, log):
    env = clean_environment(PYTHONDONTWRITEBYTECODE="1")
    with log.open("w") as output:
        process = subprocess.Popen(
            ["strace", "--follow-forks", "--output", trace, *command],
            stderr=output,
            env=env,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def work(address, secured, backup):
    tls = {"ca": secured.ca, "cert": secured.client_cert, "key": secured.client_key}
    with Client(address, vhost="shop", user="ops", secret=SECRET, **tls) as client:
        client.declare_vhost("shop")
        client.declare_exchange("e", "x-delayed-message", arguments={"x-delayed-type": "fanout"})
        client.declare_queue("q")
        client.bind("e", queue="q")
        client.publish("e", "", bytes(1 << 20), delay=timedelta(milliseconds=1))
        with client.consume("q", limit=1) as deliveries:
            next(iter(deliveries)).ack()
        assert client.backup(backup) > 1 << 20
        client.delete_vhost("shop")


def scrape(url, secured):
    context = ssl.create_default_context(cafile=secured.ca)
    context.load_cert_chain(secured.client_cert, secured.client_key)
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    request = urllib.request.Request(url, headers={"Authorization": basic("ops", SECRET)})
    with urllib.request.build_opener(*handlers).open(request, timeout=60) as response:
        return response.read().decode()


@pytest.mark.parametrize("is_node", [False, True], ids=["embedded", "node"])
def test_the_daemon_does_nothing_that_the_sandbox_forbids(tmp_path, postgres, is_node):
    database = postgres.url(new_database(postgres)) if is_node else None
    secured = Secured(tmp_path, users=None)
    state = tmp_path / "var/lib" / values("StateDirectory")[0]
    state.mkdir(parents=True)
    trace, log = tmp_path / "trace", tmp_path / "log"

    def logged(pattern):
        assert process.poll() is None, log.read_text()
        return re.search(pattern, log.read_text())

    with traced(install(tmp_path, secured, database), trace, log) as process:
        address = wait_until(lambda: logged(r'serving on (\S+?)"'), timeout=120)[1]
        pid = int((state / "lock").read_text())
        subprocess.run(values("ExecReload")[0].replace("$MAINPID", str(pid)).split(), check=True)
        wait_until(lambda: logged("reloaded the users"))
        work(address, secured, tmp_path / "backup")
        metrics = scrape(logged(r"https://\S+/metrics")[0], secured)
        assert "exchanged_process_start_time_seconds" in metrics
        os.kill(pid, signal.SIGTERM)
        assert process.wait(timeout=60) == 0

    calls = re.findall(r"^\d+ +(\w+)\((.*)", trace.read_text(), re.MULTILINE)

    def arguments(names):
        found = [text for name, text in calls if re.fullmatch(names, name)]
        assert found, names
        return found

    allowed, denied = (system_calls(v.lstrip("~").split()) for v in values("SystemCallFilter"))
    assert {name for name, _ in calls} - (allowed - denied) == set()
    families = {text.split(",")[0] for text in arguments("socket|socketpair")}
    assert families <= set(values("RestrictAddressFamilies")[0].split())
    # ProcSubset=pid would hide the boot id, and the others would cut a node off.
    assert any("boot_id" in text for text in arguments("open(at)?"))
    assert not values("(?:ProcSubset|PrivateNetwork|IPAddressDeny)")
    # MemoryDenyWriteExecute
    assert not [text for text in arguments("mmap") if "PROT_WRITE|PROT_EXEC" in text]
    assert not [text for text in arguments("(pkey_)?mprotect") if "PROT_EXEC" in text]
    # ProtectSystem. A relative path is below a directory that is open already.
    changes = [text for text in arguments("open(at)?") if re.search("O_(WRONLY|RDWR|CREAT)", text)]
    changes += arguments("(mkdir|rmdir|rename|unlink|link|symlink|chmod)(at2?)?")
    paths = {Path(path) for text in changes for path in re.findall(r'"(/.*?)"', text)}
    assert state / "lock" in paths
    assert {path for path in paths if not path.is_relative_to(state)} == set()
