"""The real driver on any log, with the test as its clock. It runs only while the test waits."""

import asyncio
from dataclasses import replace

from exchanged.engine.commands import Sync
from exchanged.engine.commands.consuming import Pull, SettlePulled
from exchanged.engine.config import VhostConfig
from exchanged.engine.driver import Driver
from exchanged.log.table import join_key
from exchanged.state import snapshot
from exchanged.v1 import event_pb2
from exchanged.v1.messaging_pb2 import ConsumeResponse
from exchanged.v1.snapshot_pb2 import Mark
from tests.rig import MS, Rig

HOUR = 3_600_000


class Served(Rig):
    def __init__(self, runner, home):
        """`home` has a `name`, a `path`, and a coroutine `log` that gives the log to open next."""
        self.home = home
        self.wait = runner.run
        self.config = VhostConfig(min_free=0)
        self.now = 1_700_000_000_000 * MS
        self.driver = None
        self.restart()

    @property
    def vhost(self):
        return self.driver.serving()

    def restart(self, **config):
        self.config = replace(self.config, **config)
        self.stop()
        self.wait(self._start())

    async def _start(self):
        self.log = await self.home.log()
        self.driver = Driver(
            self.home.name, self.home.path, self.config, lambda: self.now, log=self.log
        )
        await self.driver.started()

    def stop(self):
        if self.driver:
            self.wait(self.driver.stop())

    async def submitted(self, run):
        return await self.driver.submit(run)

    def do(self, run):
        return self.wait(self.submitted(run))

    def turn(self):
        self.do(Sync())

    def run(self, milliseconds=0):
        self.now += milliseconds * MS
        self.wait(self.quiet())

    async def quiet(self):
        """Returns between two turns, with nothing left to do."""
        await self.submitted(Sync())
        while self.vhost.has_work(self.now):
            await self.submitted(Sync())
        await asyncio.sleep(0)

    def take(self, most=1000, name="q"):
        """Pulls and acknowledges."""
        pulled = self.do(Pull(name, most, HOUR * MS))
        deliveries = ConsumeResponse.FromString(pulled.frame).deliveries
        acked = {event_pb2.SETTLEMENT_ACKED: [each.sequence for each in deliveries]}
        self.do(SettlePulled(name, pulled.lease, acked, 0))
        return list(deliveries)

    def bodies(self, most=1000, name="q"):
        return [each.message.body for each in self.take(most, name)]


def rows_of(store):
    with store.read() as tables:
        return {
            join_key(name, key): value
            for name, table in tables.named.items()
            for key, value in table.rows()
        }


def picture(state):
    """Equal for equal states."""
    return list(snapshot.capture(state, Mark(), 1 << 30))
