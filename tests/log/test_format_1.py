"""A store of format 1, which every version must open whole."""

import json
import shutil

from exchanged.log.directory import Catalog
from exchanged.maintenance.verify import check
from tests import sample
from tests.harness import ROOT
from tests.wire import Wire, message

FIXTURE = ROOT / "tests/fixtures/format-1"


def test_it_verifies_and_serves_all_that_it_holds(start_daemon, tmp_path):
    shutil.unpack_archive(FIXTURE.with_suffix(".tar.xz"), tmp_path)
    stored = json.loads(FIXTURE.with_suffix(".json").read_text())
    expected = {name: [body.encode() for body in bodies] for name, bodies in stored.items()}
    store = Catalog.read(tmp_path / "data").paths(tmp_path / "data")["/"]
    assert check(store, "/") == []
    assert sample.contents(store) == expected

    daemon = start_daemon()
    daemon.kill()
    daemon.data_dir = tmp_path / "data"
    with Wire(daemon.start().address) as wire:
        assert [d.message.body for d in wire.drain("left")] == expected["left"]
        assert [(d.message.body, d.returns) for d in wire.drain("busy")] == [(b"returned", 1)]
        # By the real clock, the far delays may have ended too.
        unread = wire.drain("unread", len(expected["unread"]))
        assert [d.message.body for d in unread] == expected["unread"]
        key = expected["left"][0].decode().removeprefix("hashed ")
        wire.publish(message("amq.headers", key, headers={"n": 1.5}))
        assert wire.stats("left") == (1, 0, 0)
