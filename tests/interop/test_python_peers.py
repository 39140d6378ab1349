"""pika and aio-pika carry the load against a real RabbitMQ. Nothing here asserts on speed."""

import pytest

from ops.bench import debian
from ops.bench.brokers.rabbitmq import RABBITMQ
from tests.bench.python_job import assert_all_accounted_for, job, run


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    debian.require(RABBITMQ.packages)
    with RABBITMQ.serve(tmp_path_factory.mktemp("rabbitmq")) as server:
        yield server.address


@pytest.mark.parametrize("queue_type", ["classic", "quorum"])
@pytest.mark.parametrize("driver", ["pika", "aio-pika"])
def test_every_message_is_accounted_for(address, driver, queue_type):
    assert_all_accounted_for(run(job(driver, address, queue_type=queue_type)))
