"""pika and aio-pika carry the load against a real RabbitMQ. Nothing here asserts on speed."""

import pika
import pytest

from ops.bench.python_load.series import QUEUE
from tests.bench.python_job import assert_all_accounted_for, job, run


@pytest.fixture(scope="module")
def address(rabbitmq):
    return rabbitmq.address


@pytest.mark.parametrize("queue_type", ["classic", "quorum"])
@pytest.mark.parametrize("driver", ["pika", "aio-pika"])
def test_every_message_is_accounted_for(address, driver, queue_type):
    assert_all_accounted_for(run(job(driver, address, queue_type=queue_type)))


@pytest.mark.filterwarnings("ignore:BlockingConnection is deprecated")
@pytest.mark.parametrize("driver", ["pika", "aio-pika"])
def test_a_stray_message_fails_the_run(address, driver):
    with pika.BlockingConnection(pika.URLParameters(f"amqp://{address}")) as connection:
        channel = connection.channel()
        channel.confirm_delivery()
        channel.queue_declare(QUEUE, durable=True, arguments={"x-queue-type": "classic"})
        channel.basic_publish("", QUEUE, (99).to_bytes(8))
        done = run(job(driver, address, queue_type="classic"))
        channel.queue_delete(QUEUE)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.endswith("message 99 came where 0 was due\n")
