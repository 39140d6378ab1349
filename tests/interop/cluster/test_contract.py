"""The contract of a log, on the shared one."""

import pytest

from tests.interop.cluster.members import OnASite
from tests.log.test_contract import LogContract


class _Database:
    def __init__(self, site, reopening):
        self.name = site.name
        self._site = site
        self._reopening = reopening
        self._members = [site.join() for _ in range(2 if reopening == "at the standby" else 1)]

    @property
    def path(self):
        return self._members[0].path

    async def log(self):
        last = self._members[0]
        if self._reopening == "from the kept copy":
            last.copy.close()
        elif self._reopening == "from an empty directory":
            await last.copy.discard()
        else:
            await last.registry.leave()
            self._members.reverse()
        log = await self._members[0].log()
        for standby in self._members[1:]:
            await standby.copy.catch_up()
            await standby.copy.warm_up()
        return log

    def stored(self, served):
        return self._site.stored()


class TestSharedLog(OnASite, LogContract):
    @pytest.fixture(params=["from the kept copy", "from an empty directory", "at the standby"])
    def home(self, request, site):
        return _Database(site, request.param)
