import pytest

from ops.bench.brokers.rabbitmq import RABBITMQ
from ops.bench.postgres import serve as serve_postgres
from tests.interop.format_1_release import Release


@pytest.fixture(scope="session")
def rabbitmq(tmp_path_factory):
    """A real RabbitMQ at `.address`, for guest/guest. All tests share its one virtual host."""
    with RABBITMQ.serve(tmp_path_factory.mktemp("rabbitmq")) as server:
        yield server


@pytest.fixture(scope="session")
def postgres():
    """A real PostgreSQL. Each test takes a database of its own."""
    with serve_postgres() as server:
        yield server


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    return Release(tmp_path_factory.mktemp("release"))
