"""Background jobs share one time slice in each pass of the loop. The jobs move the clock."""

import asyncio
from collections import Counter
from contextlib import closing

import pytest

from exchanged.cluster.copy import STEP_BYTES, STEP_ROWS, write_in_steps
from exchanged.cluster.pacer import SLICE_SECONDS, Pacer
from exchanged.log.checksum import add_checksum
from exchanged.log.store import Store
from exchanged.log.table import join_key, number_key
from tests.log.served import rows_of


class Work:
    def __init__(self):
        self.steps = []
        # A slice has room for three steps.
        self.pacer = Pacer(lambda: len(self.steps) * SLICE_SECONDS * 0.4)

    def start(self, name, count):
        def job():
            for _ in range(count):
                self.steps.append(name)
                yield
            return 1 / count

        return asyncio.create_task(self.pacer.run(job()))


def test_a_pass_of_the_loop_is_as_short_with_many_jobs_as_with_one():
    async def run(count):
        work, in_a_pass = Work(), set()
        jobs = asyncio.gather(*(work.start(name, 4) for name in range(count)))
        while not jobs.done():
            before = len(work.steps)
            await asyncio.sleep(0)
            in_a_pass.add(len(work.steps) - before)
        assert jobs.result() == [0.25] * count
        return max(in_a_pass)

    assert asyncio.run(run(1)) == asyncio.run(run(500)) == 3


def test_a_short_job_does_not_wait_for_a_long_one_and_a_cancelled_one_stops():
    async def run():
        work = Work()
        long, short = work.start("long", 10**6), work.start("short", 5)
        await short
        long.cancel()
        taken = Counter(work.steps)
        assert taken["long"] < 20
        await work.start("next", 10)
        assert Counter(work.steps)["long"] == taken["long"]

    asyncio.run(run())


def test_an_error_reaches_its_own_job_only():
    async def run():
        work = Work()
        failing, sound = work.start("failing", 0), work.start("sound", 2)
        with pytest.raises(ZeroDivisionError):
            await failing
        assert await sound == 0.5

    asyncio.run(run())


@pytest.mark.parametrize(("count", "size", "most"), [(1000, 1, STEP_ROWS), (9, STEP_BYTES // 2, 2)])
def test_a_copy_takes_a_large_change_in_small_transactions(tmp_path, count, size, most):
    keys = [join_key("log", number_key(number)) for number in range(count)]
    added = {key: add_checksum(key, bytes(size)) for key in keys}
    with closing(Store(tmp_path, "/", create=True, sync=False)) as store:
        empty = rows_of(store)
        counts = [len(rows_of(store)) - len(empty) for _ in write_in_steps(store, added)]
        assert counts == [*range(most, count, most), count]
        assert rows_of(store) == empty | added
        assert len(list(write_in_steps(store, dict.fromkeys(keys)))) == -(-count // STEP_ROWS)
        assert rows_of(store) == empty
