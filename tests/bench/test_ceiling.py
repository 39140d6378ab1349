import lmdb
import pytest

from ops.bench import BenchError, ceiling
from ops.bench.workloads import Workload

WORKLOAD = Workload("small", body_bytes=16, in_flight=100)


class Watched:
    """An environment that notes what its table holds before each transaction."""

    def __init__(self, environment, lose):
        self.environment, self.lose, self.sizes = environment, lose, []
        self.flags = environment.flags()
        self.open_db = environment.open_db

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.environment.close()

    def begin(self, table, write=False):
        with self.environment.begin(table, write=True) as transaction:
            self.sizes.append(sum(len(value) for _, value in transaction.cursor()))
            if self.lose:
                transaction.drop(table, delete=False)
        return self.environment.begin(table, write=write)


def watch(monkeypatch, lose=False):
    opened, real = [], lmdb.open

    def open_watched(*args, **kwargs):
        opened.append(Watched(real(*args, **kwargs), lose))
        return opened[-1]

    monkeypatch.setattr(lmdb, "open", open_watched)
    return opened


@pytest.mark.parametrize(("messages", "held"), [(7, [0, 7]), (250, [0, 100, 200, 250])])
def test_each_commit_syncs_one_window_and_nothing_is_left(tmp_path, monkeypatch, messages, held):
    opened = watch(monkeypatch)
    assert ceiling.measure(tmp_path, WORKLOAD, messages) > 0
    [environment] = opened
    assert environment.sizes == [16 * count for count in held]
    assert environment.flags["sync"] and environment.flags["metasync"]
    assert list(tmp_path.iterdir()) == []


def test_lost_data_gives_no_figure(tmp_path, monkeypatch):
    watch(monkeypatch, lose=True)
    with pytest.raises(BenchError, match="did not keep"):
        ceiling.measure(tmp_path, WORKLOAD, 250)
    assert list(tmp_path.iterdir()) == []
