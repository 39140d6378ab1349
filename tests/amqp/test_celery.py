import subprocess
import sys
from types import SimpleNamespace

import pytest
from celery import Celery

from tests.amqp.clients import TIMEOUT, url
from tests.harness import ROOT, clean_environment, wait_until
from tests.wire import Wire

NODE = "worker@test"
PREFETCH = 2


@pytest.fixture(scope="module")
def site(daemon):
    with Wire(daemon.address, "celery") as wire:
        wire.call("DeclareVhost", name=wire.vhost)
        yield SimpleNamespace(url=url(daemon, wire.vhost), wire=wire)
        wire.call("DeleteVhost", name=wire.vhost)


@pytest.fixture(scope="module")
def app(site, tmp_path_factory):
    """A caller, once a worker with Celery's default settings is ready."""
    log = tmp_path_factory.mktemp("celery") / "worker.log"
    command = [sys.executable, "-m", "celery", "--app=tests.amqp.celery_app", "worker"]
    command += ["--pool=threads", f"--concurrency={PREFETCH}", "--prefetch-multiplier=1"]
    command += [f"--hostname={NODE}", "--loglevel=info", "--task-events"]
    with log.open("w") as output:
        environment = clean_environment(CELERY_BROKER_URL=site.url)
        worker = subprocess.Popen(command, stdout=output, stderr=output, cwd=ROOT, env=environment)

    def is_ready():
        assert worker.poll() is None, log.read_text()
        return f"{NODE} ready" in log.read_text()

    try:
        wait_until(is_ready)
        with Celery(broker=site.url, backend="rpc://", set_as_current=False) as caller:
            yield caller
        worker.terminate()
        assert worker.wait(TIMEOUT) == 0
        # A worker hides a closed channel or connection by reconnecting.
        assert log.read_text().count("Connected to amqp://") == 1, log.read_text()
    finally:
        worker.kill()
        worker.wait()


def test_results_and_errors_come_back(app):
    results = [app.send_task("divide", (top, 2)) for top in range(10)]
    assert [each.get(TIMEOUT) for each in results] == [top / 2 for top in range(10)]
    with pytest.raises(ZeroDivisionError):
        app.send_task("divide", (1, 0)).get(TIMEOUT)


def test_a_task_is_retried_after_its_countdown(app):
    assert app.send_task("stubborn", (2,)).get(TIMEOUT) == 2


def test_the_worker_answers_remote_control(app):
    assert app.control.ping([NODE], timeout=TIMEOUT) == [{NODE: {"ok": "pong"}}]


def test_tasks_that_wait_for_their_time_do_not_hold_up_the_others(app):
    """The worker holds each unacknowledged, and raises its running consumer's prefetch for it."""
    for _ in range(3 * PREFETCH):
        app.send_task("divide", (1, 1), countdown=600)
    assert app.send_task("divide", (6, 3)).get(TIMEOUT) == 2
    scheduled = app.control.inspect([NODE], timeout=TIMEOUT).scheduled()
    assert len(scheduled[NODE]) == 3 * PREFETCH
