"""Whoever lacks the right RabbitMQ is told how to get it."""

import pytest

from ops.bench import BenchError, rabbitmq_package


@pytest.fixture
def prefix(tmp_path, monkeypatch):
    """An empty conda environment, on a machine without micromamba."""
    monkeypatch.setenv("RABBITMQ_PREFIX", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    (tmp_path / "conda-meta").mkdir()
    return tmp_path


def test_an_installation_is_found_and_kept(prefix):
    for record in ("rabbitmq-server-4.2.7-ha_1", "erlang-27.3.4-pl_0"):
        (prefix / f"conda-meta/{record}.json").touch()
    found = rabbitmq_package.install()
    assert (found.version(), found.version("erlang")) == ("4.2.7", "27.3.4")


def test_a_missing_one_is_explained(prefix):
    with pytest.raises(BenchError, match=r"has none. Run `make rabbitmq`, or set RABBITMQ_PREFIX"):
        rabbitmq_package.require()
    with pytest.raises(BenchError, match="micromamba, which is not on PATH"):
        rabbitmq_package.install()


def test_another_series_is_refused(prefix):
    (prefix / "conda-meta/rabbitmq-server-4.20.1-ha_1.json").touch()
    with pytest.raises(BenchError, match=r"RabbitMQ 4\.2 is needed, and .* has RabbitMQ 4\.20\.1"):
        rabbitmq_package.require()
