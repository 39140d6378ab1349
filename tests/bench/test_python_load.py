import pytest

from exchanged.client import Client
from ops.bench import BenchError
from ops.bench.python_load.job import Job
from ops.bench.python_load.series import QUEUE, Arrivals, messages
from tests.bench.python_job import MESSAGES, assert_all_accounted_for, job, run

JOB = Job.parse(job("exchanged"))
SERIES = list(messages(JOB))


def test_both_calls_of_our_client_account_for_every_message(start_daemon):
    address = start_daemon().address
    for call in ("publish_nowait", "publish"):
        assert_all_accounted_for(run(job("exchanged", address, call=call)))
    with Client(address) as client:
        assert client.list_queues() == []


def test_a_stray_message_fails_the_run(start_daemon):
    address = start_daemon().address
    with Client(address) as client:
        client.declare_queue(QUEUE)
        client.publish("", QUEUE, (99).to_bytes(8))
    done = run(job("exchanged", address))
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr == "message 99 came where 0 was due\n"


@pytest.mark.parametrize(
    ("arriving", "complaint"),
    [
        (SERIES[1:], "message 1 came where 0 was due"),
        (SERIES[:1] * 2, "message 0 came where 1 was due"),
        ([("other", SERIES[0][1])], "routing key 'other'"),
        ([(SERIES[0][0], SERIES[0][1][:-1])], "changed body"),
        (SERIES + SERIES[:1], "more were delivered than published"),
    ],
)
def test_a_faulty_delivery_is_named(arriving, complaint):
    arrivals = Arrivals(JOB)
    with pytest.raises(BenchError, match=complaint):
        for routing_key, body in arriving:
            arrivals.check(routing_key, body)


def test_the_series_has_the_workloads_shape():
    assert len(set(SERIES)) == MESSAGES
    assert {len(body) for _, body in SERIES} == {JOB.body_bytes}
    assert len({key for key, _ in SERIES}) == JOB.routing_keys


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"workload": {}}'])
def test_an_incomplete_job_is_refused(text):
    with pytest.raises(BenchError, match="reading the job"):
        Job.parse(text)
