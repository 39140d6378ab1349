import itertools
from contextlib import ExitStack

import pytest

from tests.harness import Daemon, wait_until
from tests.security import Secured, basic
from tests.wire import Wire

_numbers = itertools.count(1)


class Site:
    """A daemon with users, which a test adds as it needs them."""

    def __init__(self, directory):
        self.users = {"admin": {"secret": "admin's secret", "admin": True}}
        self.secured = Secured(directory, self.users, tls=False)
        self.daemon = Daemon(directory, *self.secured.flags, "--log-level", "debug")
        self.channels = ExitStack()
        self.vhost = ""

    def apply(self):
        """Returns once the daemon has the users as they are now."""
        before = self.daemon.log.count("reloaded the users")
        self.secured.write_users(self.users)
        self.daemon.process.send_signal(1)
        wait_until(lambda: self.daemon.log.count("reloaded the users") > before)

    def wire(self, name, secret=None):
        shown = name and basic(name, secret or self.users[name]["secret"])
        return self.channels.enter_context(
            Wire(self.daemon.address, self.vhost, authorization=shown)
        )

    def user(self, name="app", **rights):
        """With these rights in the test's virtual host."""
        self.users[name] = {
            "secret": f"{name}'s secret",
            "rights": [{"vhost": self.vhost} | rights],
        }
        self.apply()
        return self.wire(name)


@pytest.fixture(scope="package")
def _site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("site"))
    try:
        site.daemon.start()
        yield site
        assert site.daemon.stop() == 0
        assert "Traceback" not in site.daemon.log, site.daemon.log
        assert "'s secret" not in site.daemon.log
    finally:
        site.daemon.kill()


@pytest.fixture
def site(_site):
    _site.vhost = f"site-{next(_numbers)}"
    with _site.channels:
        _site.admin = _site.wire("admin")
        _site.admin.call("DeclareVhost", name=_site.vhost)
        yield _site
