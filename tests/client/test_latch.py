import asyncio

from exchanged.client._waiting import Latch


def test_a_cancelled_wait_leaves_the_others_waiting_and_a_late_one_returns():
    async def scenario():
        latch, passed = Latch(), []

        async def wait(name):
            await latch.wait()
            passed.append(name)

        tasks = [asyncio.create_task(wait(name)) for name in ("first", "cancelled", "last")]
        await asyncio.sleep(0)
        tasks[1].cancel()
        await asyncio.sleep(0)
        assert passed == []
        latch.open()
        await asyncio.wait(tasks)
        await wait("late")
        return passed

    assert asyncio.run(scenario()) == ["first", "last", "late"]
