import pytest

from tests.history.past import Past


@pytest.fixture
def past(wire):
    return Past(wire)
