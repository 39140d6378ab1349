"""The programs in clients/examples. Each runs twice, as a reader who tries it again would."""

import subprocess
import sys

import pytest

from tests.harness import ROOT, clean_environment


@pytest.fixture
def example(daemon, vhost):
    def run(name):
        command = [sys.executable, ROOT / "clients/examples" / f"{name}.py"]
        env = clean_environment(EXCHANGED_SERVER=daemon.address, EXCHANGED_VHOST=vhost)
        first, second = (subprocess.check_output(command, env=env, text=True) for _ in range(2))
        assert sorted(first.splitlines()) == sorted(second.splitlines())
        return first.splitlines()

    return run


def test_the_work_queue_retries_and_then_gives_up(example):
    assert sorted(example("work_queue"), key=lambda line: line.partition(":")[0]) == [
        "broken.png: attempt 1 failed: not an image",
        "broken.png: attempt 2 failed: not an image",
        "broken.png: attempt 3 failed: not an image",
        "broken.png: set aside",
        "cat.png: done at attempt 1",
        "slow.png: attempt 1 failed: timed out",
        "slow.png: done at attempt 2",
    ]


def test_the_fan_out_copies_by_pattern(example):
    assert example("topic_fanout") == [
        "audit got order.eu.created",
        "audit got order.eu.paid",
        "audit got order.us.paid",
        "audit got user.signed-up",
        "invoicing got order.eu.paid",
        "invoicing got order.us.paid",
        "shipping.eu got order.eu.created",
        "shipping.eu got order.eu.paid",
    ]


def test_only_the_job_that_was_not_cancelled_falls_due(example):
    assert example("scheduled_job") == [
        "waiting: invoice-1 invoice-2",
        "cancelled: 1",
        "due: invoice-2, please pay",
    ]


def test_each_account_stays_in_one_partition_and_in_order(example):
    partitions, histories = zip(
        *(line.split(" ", 1) for line in example("ordered_partitions")), strict=True
    )
    assert len(set(partitions)) > 1
    assert sorted(histories) == [
        f"account-{n}: opened credited debited closed" for n in range(1, 7)
    ]
