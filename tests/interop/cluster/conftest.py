import pytest

from tests.interop.cluster.nodes import Cluster, new_database


@pytest.fixture
def database(postgres):
    """The name of a new one."""
    return new_database(postgres)


@pytest.fixture
def cluster(postgres, database, tmp_path):
    """It has no node yet."""
    made = Cluster(postgres.url(database), tmp_path)
    yield made
    made.close()
