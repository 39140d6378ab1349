"""A copy has the database's rows and no others, or is made anew."""

import asyncio
import random
from contextlib import closing, suppress

import pytest

from exchanged.cluster.database import DatabaseUnavailable
from exchanged.cluster.recovering import LostTail
from exchanged.cluster.rows import _PAGE_ROWS, _WRITTEN
from exchanged.engine.commands.topology import PurgeQueue
from exchanged.limits import KIB
from exchanged.log.checksum import Damaged
from exchanged.log.copies import Fork
from exchanged.log.store import Store
from exchanged.log.table import split_key
from tests.interop.cluster.members import OnASite
from tests.log.served import HOUR, picture
from tests.rig import MS
from tests.wire import message


def furnished(site, member):
    served = site.serve(member)
    served.queue()
    served.exchange("later", "x-delayed-message", {"x-delayed-type": "fanout"})
    served.bind("later", queue="q")
    return served


def delayed(body, delay=HOUR):
    return message("later", body=body, headers={"x-delay": delay})


def act_at_random(served, draw):
    def drawn():
        made = delayed(b"", draw.randrange(1, 9000)) if draw.random() < 0.3 else message()
        made.body = draw.randbytes(draw.choice([0, 50, 2000]))
        made.idempotency_key = draw.choice(["", f"{draw.randrange(20)}"])
        made.message_id = f"{draw.randrange(20)}"
        if draw.random() < 0.2:
            made.ttl.FromMilliseconds(draw.randrange(1, 9000))
        return made

    match draw.choices(["publish", "take", "wait", "purge", "restart"], [10, 5, 4, 1, 1])[0]:
        case "publish":
            served.publish(*(drawn() for _ in range(draw.randint(1, 5))))
        case "take":
            served.take(draw.randint(1, 8))
        case "wait":
            served.now += draw.randrange(4000) * MS
            served.turn()
        case "purge":
            served.do(PurgeQueue("q"))
        case "restart":
            served.restart()


def remember(site):
    """Gives the function that takes the virtual host's rows back to this moment."""
    site.sql("CREATE TEMP TABLE earlier AS SELECT * FROM rows WHERE vhost = $1", site.id)
    ((version, token),) = site.sql("SELECT version, token FROM vhosts WHERE id = $1", site.id)

    def go_back():
        site.sql("DELETE FROM rows WHERE vhost = $1", site.id)
        site.sql("INSERT INTO rows SELECT * FROM earlier")
        site.sql("DELETE FROM commits WHERE vhost = $1 AND version > $2", site.id, version)
        site.sql(
            "UPDATE vhosts SET version = $2, token = $3 WHERE id = $1", site.id, version, token
        )

    return go_back


def lost_bodies(member):
    (path,) = member.directory.copies_set_aside()
    with closing(Store(path, member.name, read_only=True)) as store:
        lost = LostTail(store, member.name, Fork.read(path))
        return [each.delivery.message.body for each in lost.messages()]


class Stepped:
    """Holds a follower before each page that it reads, until the test lets it go on."""

    def __init__(self, member, monkeypatch):
        self._member, self._changes = member, member.rows.changes
        self._task, self._go = None, None
        self._held = asyncio.Event()
        monkeypatch.setattr(member.rows, "changes", self._pages)

    async def _pages(self, *arguments):
        await self._hold()
        async for page in self._changes(*arguments):
            yield page
            await self._hold()

    async def _hold(self):
        self._go = asyncio.get_running_loop().create_future()
        self._held.set()
        await self._go

    async def _follow(self):
        try:
            with suppress(DatabaseUnavailable):
                await self._member.copy.catch_up()
                await self._member.copy.warm_up()
        finally:
            self._task = None
            self._held.set()

    async def step(self):
        self._held.clear()
        if self._task:
            self._go.set_result(None)
        else:
            self._task = asyncio.create_task(self._follow())
        await self._held.wait()

    async def finish(self):
        while self._task:
            await self.step()

    async def interrupt(self):
        if self._task:
            self._go.set_exception(DatabaseUnavailable("cut"))
            await self._task


class TestCopies(OnASite):
    @pytest.mark.parametrize("seed", range(2))
    def test_all_copies_agree_after_a_random_run(self, site, monkeypatch, seed):
        draw, owner, follower = random.Random(seed), site.join(), site.join()
        served, stepped = furnished(site, owner), Stepped(follower, monkeypatch)
        served.restart(
            retain_bytes=16 * KIB, dedup_ns=3000 * MS, tail_bytes=KIB, step_bytes=8 * KIB
        )
        monkeypatch.setattr(
            "exchanged.cluster.rows._WRITTEN", _WRITTEN.replace(f"LIMIT {_PAGE_ROWS}", "LIMIT 9")
        )
        for _ in range(120):
            act_at_random(served, draw)
            for _ in range(draw.choice([0, 0, 1, 4])):
                site.wait(stepped.step())
            if draw.random() < 0.1:
                site.wait(stepped.interrupt())
                if draw.random() < 0.3:
                    follower.copy.close()
        served.run()
        assert served.vhost.housekeeper.retention.base.position > 20
        state = served.vhost.state
        served.stop()
        site.wait(stepped.finish())
        monkeypatch.undo()
        for member in (owner, follower, site.join()):
            assert member.follow()
            assert member.copied() == site.stored()
            assert picture(site.wait(member.copy.take_replay()).state) == picture(state)

    @pytest.mark.parametrize("commits_since", [0, 1, 5], ids=["ahead", "level", "behind"])
    def test_a_copy_of_what_the_database_has_lost_is_made_anew(self, site, commits_since):
        owner, follower = site.join(), site.join()
        served = furnished(site, owner)
        served.run()
        go_back = remember(site)
        served.publish(delayed(b"undone"))
        served.stop()
        follower.follow()
        go_back()
        served.restart()
        for _ in range(commits_since):
            served.publish(message(body=b"kept"))
        served.stop()
        assert follower.follow()
        assert follower.copied() == site.stored()
        assert len(follower.directory.copies_set_aside()) == 1
        site.set_lease(owner, -1)
        heir = site.serve(follower)
        heir.run(HOUR)
        assert heir.bodies() == [b"kept"] * commits_since

    @pytest.mark.parametrize("when", ["before its round", "during its round"])
    def test_a_copy_too_far_behind_is_made_anew(self, site, monkeypatch, when):
        owner, follower = site.join(), site.join()
        served = furnished(site, owner)
        served.publish(delayed(b"once"))
        follower.follow()
        served.run(HOUR)
        assert served.bodies() == [b"once"]
        served.stop()
        stepped = Stepped(follower, monkeypatch)
        if when == "during its round":
            site.wait(stepped.step())
        site.forget_commits(owner, owner.copy.version)
        site.wait(stepped.finish())
        monkeypatch.undo()
        follower.follow()
        assert follower.copied() == site.stored()
        assert follower.directory.copies_set_aside() == []

    def test_a_copy_that_cannot_be_set_aside_is_not_deleted(self, site):
        served = furnished(site, owner := site.join())
        served.run()
        go_back = remember(site)
        served.publish(message(body=b"lost"))
        served.stop()
        go_back()
        (in_the_way := owner.directory.path / "set-aside").touch()
        with pytest.raises(OSError, match=r"gone backwards.*cannot set its copy aside"):
            owner.follow()
        site.wait(owner.copy.discard())
        in_the_way.unlink()
        assert owner.follow()
        assert lost_bodies(owner) == [b"lost"]

    def test_messages_are_found_whose_records_the_copy_no_longer_has(self, site):
        served = furnished(site, owner := site.join())
        served.restart(retain_bytes=16 * KIB, tail_bytes=KIB, step_bytes=8 * KIB)
        served.publish(message(body=b"kept"))
        served.run(2 * HOUR)
        go_back, position = remember(site), served.vhost.housekeeper.mark.position
        served.publish(message(body=b"lost"))
        while served.vhost.housekeeper.retention.base.position <= position + 1:
            served.publish(message(key="nowhere", body=bytes(4 * KIB)))
            served.run(2000 * MS)
        served.stop()
        go_back()
        assert owner.follow()
        assert lost_bodies(owner) in ([b"lost"], [b"kept", b"lost"])

    def test_a_virtual_host_that_was_deleted_and_cleared_away_is_no_loss(self, site):
        served = furnished(site, owner := site.join())
        served.stop()
        site.wait(owner.registry.remove_vhost(site.name))
        assert not site.wait(owner.copy.set_aside_if_ahead())
        site.wait(owner.rows.clean_up({}))
        assert not site.wait(owner.copy.set_aside_if_ahead())
        site.sql("DELETE FROM deleted WHERE vhost = $1", site.id)
        assert site.wait(owner.copy.set_aside_if_ahead())

    def test_the_commits_that_a_follower_needs_are_kept(self, site):
        owner, follower = site.join(), site.join()
        served = furnished(site, owner)
        follower.follow()
        for _ in range(3):
            served.publish(message())
        served.stop()
        site.forget_commits(owner, follower.copy.version)
        left = site.sql("SELECT version FROM commits WHERE vhost = $1 ORDER BY 1", site.id)
        assert [*zip(range(follower.copy.version, owner.copy.version + 1))] == [*map(tuple, left)]
        store = follower.copy._store
        follower.follow()
        assert follower.copy._store is store

    def test_damage_in_the_database_is_not_copied(self, site):
        served = furnished(site, site.join())
        served.publish(message(body=b"x"))
        (key,) = (key for key in site.stored() if split_key(key)[0] == "messages")
        site.sql("UPDATE rows SET value = value || 'x' WHERE vhost = $1 AND key = $2", site.id, key)
        follower = site.join()
        with pytest.raises(Damaged, match="fails its checksum"):
            follower.follow()
        assert key not in follower.copied()
