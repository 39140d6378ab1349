"""Epochs, claims and leases, in the database."""

import asyncio
from contextlib import closing

import pytest

from exchanged.cluster import lease
from exchanged.cluster.database import Connection, DatabaseUnavailable
from exchanged.cluster.registry import Registry
from exchanged.cluster.rows import CommitId
from exchanged.engine.broker import Unusable
from exchanged.errors import Reason, Refused
from exchanged.log.checksum import FORMAT, TooNew
from tests.harness import wait_until
from tests.interop.cluster.members import OnASite, set_up
from tests.rig import publishing
from tests.wire import message

# It stops an append when that has passed the fence.
_SLOW_APPENDS = """
CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql SET lock_timeout = 0
    AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NEW; END';
CREATE TRIGGER pause BEFORE INSERT ON commits FOR EACH ROW EXECUTE FUNCTION pause();
"""


def append(site, member, version, changes):
    return member.rows.append(
        site.id, member.epoch, CommitId(version, version), changes, version - 1
    )


def await_waiters(site, count):
    wait_until(lambda: len(site.sql("SELECT FROM pg_locks WHERE NOT granted")) >= count)


class TestFencing(OnASite):
    @pytest.fixture
    def owner(self, site):
        member = site.join()
        assert site.wait(member.claim()) == 1
        assert site.wait(append(site, member, 1, {b"a": b"1", b"b": b"1"}))
        return member

    @pytest.fixture
    def hold_appends(self, site):
        """Gives the function that lets them go on."""
        holder = site.connect()
        site.wait(holder.execute(_SLOW_APPENDS))
        site.wait(holder.execute("SELECT pg_advisory_lock(1)"))
        yield holder.terminate
        holder.terminate()
        site.sql("DROP FUNCTION pause CASCADE")

    @pytest.mark.parametrize("how", ["claimed", "reclaimed", "released", "rejoined", "deleted"])
    def test_an_append_under_an_old_epoch_stores_nothing(self, site, owner, how):
        site.set_lease(owner, -1)
        match how:
            case "claimed":
                assert site.wait(site.join().claim())
            case "reclaimed":
                assert site.wait(owner.registry.claim(site.wait(owner.view())))
            case "released":
                site.wait(owner.registry.release(site.id, owner.epoch))
            case "rejoined":
                site.join(owner.registry.address)
            case "deleted":
                site.wait(owner.registry.remove_vhost(site.name))
        assert not site.wait(append(site, owner, 2, {b"a": None, b"b": b"2", b"c": b"2"}))
        assert site.stored() == {b"a": b"1", b"b": b"1"}
        assert site.wait(owner.rows.head(site.id, 0, CommitId())) == CommitId(1, 1)
        assert len(site.sql("SELECT FROM commits WHERE vhost = $1", site.id)) == 1

    @pytest.mark.parametrize("version", [1, 3])
    def test_an_append_must_follow_the_latest(self, site, owner, version):
        assert not site.wait(append(site, owner, version, {b"a": None, b"c": b"2"}))
        assert site.stored() == {b"a": b"1", b"b": b"1"}

    def test_an_append_must_follow_the_very_commit_that_its_copy_has(self, site, owner):
        site.sql("UPDATE vhosts SET token = 7 WHERE id = $1", site.id)
        assert not site.wait(append(site, owner, 2, {b"a": b"2"}))
        assert site.stored() == {b"a": b"1", b"b": b"1"}

    def test_a_claim_fails_until_the_lease_has_run_out(self, site, owner):
        other = site.join()
        site.set_lease(owner, 3600)
        assert site.wait(other.claim()) is None
        assert site.wait(append(site, owner, 2, {b"a": b"2"}))
        site.set_lease(owner, -1)
        assert site.wait(other.claim()) == 2

    def test_of_several_claims_from_one_view_one_succeeds(self, site, owner):
        view, rivals = site.wait(owner.view()), [site.join() for _ in range(3)]
        site.set_lease(owner, -1)

        async def race():
            return await asyncio.gather(*(each.registry.claim(view) for each in rivals))

        assert sorted(site.wait(race()), key=bool) == [None, None, 2]

    def test_an_old_owner_cannot_release_what_another_has_claimed(self, site, owner):
        site.set_lease(owner, -1)
        site.wait((heir := site.join()).claim())
        site.wait(owner.registry.release(site.id, owner.epoch))
        assert site.wait(append(site, heir, 2, {b"a": b"2"}))

    def test_a_node_whose_address_is_taken_can_neither_renew_nor_claim(self, site, owner):
        newcomer = site.join(owner.registry.address)
        with pytest.raises(Unusable, match="another node has joined"):
            site.wait(owner.view())
        assert site.wait(owner.registry.claim(site.wait(newcomer.view()))) is None
        assert site.wait(newcomer.claim())

    def test_a_claim_waits_for_an_append_under_way(self, site, owner, hold_appends):
        heir, loop = site.join(), site.runner.get_loop()
        site.set_lease(owner, -1)
        appending = loop.create_task(append(site, owner, 2, {b"a": b"2"}))
        await_waiters(site, 1)

        async def claim():
            try:
                return await heir.claim()
            except DatabaseUnavailable:
                return await claim()

        claiming = loop.create_task(claim())
        await_waiters(site, 2)
        hold_appends()
        site.wait(asyncio.wait([claiming]))
        assert claiming.result() == 2
        assert site.wait(heir.rows.head(site.id, 0, CommitId())) == CommitId(2, 2)
        site.wait(asyncio.wait([appending]))
        assert appending.result()

    def test_a_claim_ends_a_session_that_sits_on_the_row(self, site, owner):
        frozen, heir = site.connect("exchanged"), site.join()
        site.wait(frozen.execute(f"BEGIN; UPDATE vhosts SET version = 2 WHERE id = {site.id}"))
        site.set_lease(owner, -1)
        with pytest.raises(DatabaseUnavailable, match="an earlier commit has not ended"):
            site.wait(heir.claim())
        assert site.wait(heir.claim()) == 2
        assert site.wait(heir.view()).version == 1

    def test_a_commit_whose_answer_is_lost_is_found_after_the_next_claim(self, site, monkeypatch):
        served = site.serve(member := site.join())
        served.queue()
        served.run()
        real = member.rows.append

        async def unanswered(*arguments):
            monkeypatch.undo()
            assert await real(*arguments)
            raise DatabaseUnavailable("no answer")

        monkeypatch.setattr(member.rows, "append", unanswered)
        before = member.copied()
        with pytest.raises(Refused, match="no answer"):
            served.publish(message(body=b"once", idempotency_key="k"))
        assert member.copied() == before
        served.restart()
        assert served.publish(message(body=b"twice", idempotency_key="k")).duplicates
        assert served.bodies() == [b"once"]

    def test_a_fenced_driver_confirms_nothing_and_fires_no_delay(self, site):
        old = site.serve(member := site.join())
        old.queue()
        old.exchange("later", "x-delayed-message", {"x-delayed-type": "fanout"})
        old.bind("later", queue="q")
        old.publish(message("later", body=b"due", headers={"x-delay": 1000}))
        old.run()
        site.set_lease(member, -1)
        new = site.serve(site.join())
        new.run(1000)
        stored, copied = site.stored(), member.copied()
        old.now = new.now
        with pytest.raises(Refused) as caught:
            old.publish(message(body=b"late"))
        assert caught.value.reason == Reason.VHOST_MOVING
        assert (site.stored(), member.copied()) == (stored, copied)
        assert new.bodies() == [b"due"]

    @pytest.mark.parametrize("renewed", [False, True])
    def test_not_even_a_read_is_answered_after_a_gap_in_the_lease(self, site, renewed):
        served = site.serve(member := site.join())
        served.run()
        member.lease.end()
        if renewed:
            member.lease.renewed(float("inf"))
        with pytest.raises(Refused, match="lease has run out"):
            served.turn()

    def test_the_rows_of_a_deleted_virtual_host_are_cleared_away(self, site, owner):
        assert site.wait(append(site, owner, 2, {b"%d" % n: b"" for n in range(1200)}))
        others = "SELECT vhost, key FROM rows WHERE vhost <> $1 ORDER BY 1, 2"
        site.wait(owner.rows.clean_up({}))
        before = site.sql(others, site.id)
        assert len(site.stored()) == 1202
        site.wait(owner.registry.remove_vhost(site.name))
        site.wait(owner.registry.add_vhost(site.name))
        site.wait(owner.rows.clean_up({}))
        for rest in ("rows WHERE vhost", "commits WHERE vhost", "vhosts WHERE id"):
            assert not site.sql(f"SELECT FROM {rest} = $1", site.id)
        assert site.sql(others, site.id) == before
        again = site.wait(owner.view())
        assert (again.id != site.id, again.version) == (True, 0)

    def test_a_newer_format_is_refused(self, site):
        site.sql("UPDATE cluster SET format = $1", FORMAT + 1)
        with pytest.raises(TooNew, match="upgrade exchanged"):
            site.wait(set_up(site.url))
        site.sql("UPDATE cluster SET format = $1", FORMAT)

    def test_nodes_that_start_together_make_one_cluster(self, runner, postgres, database):
        async def together(url):
            secrets = await asyncio.gather(*(set_up(url) for _ in range(3)))
            with closing(Registry(url, "127.0.0.1:1")) as registry:
                return secrets, await registry.renew(False, {}, [])

        secrets, view = runner.run(together(postgres.url(database)))
        assert (len(set(secrets)), list(view.vhosts)) == (1, ["/"])

    def test_a_renewal_takes_one_round_trip_and_sees_its_own_report(self, site, monkeypatch):
        member, other, statements = site.join(), site.join(), []

        def counted(call):
            def count(connection, statement, *arguments, **options):
                statements.append(statement)
                return call(connection, statement, *arguments, **options)

            return count

        for name in ("execute", "fetch", "fetchrow", "fetchval"):
            monkeypatch.setattr(Connection, name, counted(getattr(Connection, name)))
        view = site.wait(member.registry.renew(True, {site.id: 7}, [site.id]))
        assert len([each for each in statements if "synchronous_commit" not in each]) == 1
        own = view.nodes[member.registry.address]
        assert (own.is_live, own.followed, own.ready) == (True, {site.id: 7}, {site.id})
        assert view.nodes[other.registry.address].followed == {}
        assert view.vhosts[site.name].id == site.id

    def test_an_owner_pauses_after_a_commit_while_its_lease_runs_low(self, site, monkeypatch):
        served = site.serve(owner := site.join())
        served.queue()
        served.run()
        monkeypatch.setattr(lease, "YIELD_SECONDS", 3600)
        monkeypatch.setattr(lease, "now", lambda: 100)
        owner.lease.renewed(asked_at=98)

        async def publish():
            version = owner.copy.version
            reply = asyncio.create_task(served.submitted(publishing(message())))
            while owner.copy.version == version:
                await asyncio.sleep(0.001)
            for _ in range(100):
                await asyncio.sleep(0)
            assert not reply.done()
            owner.lease.renewed(asked_at=100)
            await reply

        site.wait(publish())
        assert len(served.take()) == 1
