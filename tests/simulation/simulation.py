"""One seeded run of the real driver, a turn to a step, with the model judging each.

Every step ends with a command of its own. The answer wakes the simulation before the driver's next
turn, so neither threads nor real time have a say in what happens, and clients act between any two
steps of a snapshot or a compaction. That command asks for no sync, so a power cut can take a step
in which consumers only settle.
"""

import asyncio
import logging
from collections import Counter, defaultdict, deque
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from unittest import mock

from exchanged.engine import driver, virtual_host
from exchanged.engine.commands import Sync
from exchanged.engine.config import VhostConfig
from exchanged.errors import Reason, Refused
from exchanged.log.store import Store
from exchanged.maintenance.compact import compact
from exchanged.maintenance.verify import check
from tests.simulation import audit, translation
from tests.simulation.client import Client, RunWithoutSync
from tests.simulation.disk import Disk, Fault, InjectedError
from tests.simulation.model import Model
from tests.simulation.operations import OPENING, WEIGHTS, begin_a_backlog, work

VHOST = "/"
MS, SECOND = 10**6, 10**9
YEAR = 365 * 86_400 * SECOND
START = 1_700_000_000 * SECOND


class Failure(Exception):
    pass


def simulate(seed, steps):
    """Returns the finished Simulation, or raises Failure."""
    with TemporaryDirectory(prefix="simulation-") as directory:
        simulation = Simulation(seed, Path(directory))
        with (
            simulation.disk.installed(),
            mock.patch.object(driver, "_PAUSE_AFTER_FAILURE", 0),
            mock.patch.object(virtual_host, "UNSYNCED_DELIVERIES", simulation.most_flagged),
            mock.patch.object(logging.getLogger(driver.__name__), "filters", [_is_unplanned]),
        ):
            try:
                asyncio.run(simulation.run(steps))
            except Exception as error:
                raise Failure(
                    f"seed {seed} failed at step {simulation.step}: "
                    f"{type(error).__name__}: {error}\n"
                    f"Repeat it with: make simulate ARGS='--seed {seed} --steps {steps}'\n"
                    "It came after:\n" + "\n".join(simulation.notes)
                ) from error
    return simulation


class Simulation:
    def __init__(self, seed, path):
        self.random = random = Random(seed)
        self.path = path
        self.now = self._latest = START
        self.step = 0
        self._finished = None
        self.counts = Counter()
        self.notes = deque(maxlen=25)
        self.config = VhostConfig(
            retain_ns=random.choice((0, SECOND, 60 * SECOND, YEAR)),
            retain_bytes=random.choice((0, 20_000, 300_000)),
            min_free=0,
            tail_bytes=random.choice((300, 2000)),
            step_bytes=random.choice((1000, 10_000, 100_000)),
            dedup_ns=random.choice((2 * SECOND, 60 * SECOND, YEAR)),
            step_messages=random.choice((1, 4, 256)),
            # The model expects every command to be answered in its turn.
            step_work=10**9,
            drain_ns=0,
        )
        self.most_flagged = random.choice((2, 5, virtual_host.UNSYNCED_DELIVERIES))
        self.model = Model(
            self.config.dedup_ns, self.config.step_messages, self.most_flagged, self.counts
        )
        self.disk = Disk(VHOST)
        self.client = Client(self.model, self.disk, self._note, self.counts)
        # Seeds differ in their mix, so that some build deep backlogs and some keep none.
        self.weights = [weight * random.choice((0.3, 1, 1, 2)) for weight in WEIGHTS.values()]

    async def run(self, steps):
        Store(self.path, VHOST, create=True).close()
        try:
            await self._start()
            for operation in OPENING:
                operation(self.client, self.random)
                await self._turn()
            for self.step in range(1, steps + 1):
                await self._random_step()
            await self._drain()
            await self._outlast_retention()
            await self._restart()
        finally:
            await self.driver.stop()

    async def _random_step(self):
        random = self.random
        self._move_clock()
        if self.model.has_work(self.now):
            assert self.driver.vhost.has_work(self.now), "the driver would have slept on"
        count = random.choice((0, 1, 1, 2, 3, 6))
        for operation in random.choices(list(WEIGHTS), self.weights, k=count):
            operation(self.client, random)
        if (luck := random.random()) < 0.01:
            await self._restart()
        elif luck > 0.98:
            await self._work_until_the_power_fails()
        elif luck < 0.06:
            stored, crash = random.random() < 0.5, random.random() < 0.5
            await self._turn(Fault(stored, crash, only_in_housekeeping=luck > 0.025))
        else:
            await self._turn()

    def _move_clock(self):
        random, now = self.random, self.now
        due = min(self.model.due_times(), default=now)
        moves = {
            "not at all": (20, now),
            "a little": (25, now + random.randrange(30 * MS)),
            "by seconds": (35, now + random.randrange(8 * SECOND)),
            "to the brink": (5, due - 1),
            "to a due time": (5, due),
            "back": (5, now - random.randrange(3 * SECOND)),
            "by years": (1, START + random.randrange(-20 * YEAR, 20 * YEAR)),
        }
        (move,) = random.choices(list(moves), [weight for weight, _ in moves.values()])
        _, self.now = moves[move]
        self._latest = max(self._latest, self.now)
        self.counts["leaps back"] += now - self.now > YEAR
        self._note(f"the clock moves {move}, to {self.now}")

    async def _turn(self, fault=None):
        housekeeper = self.driver.vhost.housekeeper
        self.disk.arm(fault)
        refusal = await self._next_turn()
        if not (fault := self.disk.struck):
            assert not refusal, f"the turn failed by itself: {refusal}"
            self._judge_turns()
            self._judge_deliveries()
            kinds = self.disk.unsynced_kinds()
            assert kinds <= {"delivered", "settled"}, f"the turn has not synced its {kinds}"
            self._audit()
            return
        self._note(f"the commit fails: {fault}")
        kind = "crashes" if fault.crash else "failed commits"
        self.counts[kind] += 1
        self.counts[f"{kind} in a snapshot"] += bool(housekeeper._snapshotting)
        self.counts[f"{kind} in a compaction"] += bool(housekeeper._compacting)
        self.counts["faults after the sync" if fault.stored else "faults before the sync"] += 1
        assert refusal, "a failed commit was confirmed"
        if fault.stored:
            self._judge_turns(failed=True)
        else:
            self.client.judge_answers(stored=False, failed=True)
        self.model.go_down("COMMIT_FAILED")
        self.client.fail_suspended("COMMIT_FAILED")
        self.client.judge_endings(failed=True)
        if fault.crash:
            await self.driver.stop()
            await self._start()
        else:
            await self._recover()

    async def _next_turn(self):
        """Returns why it failed, if it did."""
        try:
            await self.driver.submit(RunWithoutSync(self.client.end_step))
        except Refused as refusal:
            return refusal

    def _judge_turns(self, failed=False, stopping=False):
        """Only a recovery has more than one."""
        for events, behind in list(self.disk.replay_step()) or [([], self.disk.behind)]:
            self.counts.update(f"events: {event.WhichOneof('kind')}" for event in events)
            choices = translation.choices(events, self.client.events_before_commands, behind)
            self.model.begin_turn(self.now, choices)
            if not stopping:
                self.model.passes.release_delays(self.config.step_messages)
            self.client.judge_answers(stored=True, failed=failed)
            if not stopping:
                self.model.end_turn()
                self.client.judge_suspended(failed)

    def _judge_deliveries(self):
        for queue in self.model.queues.values():
            queue.judge_shares(self.client.read)
        self.client.judge_endings()

    def _audit(self):
        vhost = self.driver.vhost
        audit.compare_with_model(vhost.state, self.model)
        audit.compare_with_replay(vhost.state, self.disk.replayed)
        if self.disk.unsynced:
            # A reader of the store sees only what is synced.
            return
        # These two cost more than all the rest, so most steps that finish no chore go without.
        finished = vhost.meters.snapshots, vhost.meters.compactions
        if self.random.random() < 0.1 or finished != self._finished:
            self._finished = finished
            audit.compare_with_recovery(vhost)
            audit.read_live_messages(vhost.store, self.model)

    async def _work_until_the_power_fails(self):
        """The clock and the housekeeper stand still, or they would sync nearly every commit."""
        random, saved, seen = self.random, {}, defaultdict(set)
        begin_a_backlog(self.client, random)
        self.driver.vhost.housekeeper.rest(self.now)
        for _ in range(random.randint(2, 8)):
            await self._turn()
            saved[len(self.disk.history)] = self.model.save()
            for consumer in self.model.consumers:
                seen[consumer.queue].update(consumer.held)
            work(self.client, random)
        files, records = self.disk.after_a_power_cut(self.path, random)
        self._note(f"the power fails, and takes {len(self.disk.history) - records} commits")
        self.counts["power cuts"] += 1
        self.counts["commits lost to a power cut"] += len(self.disk.history) - records
        # The stop only ends the driver: the reboot undoes whatever it writes.
        await self._stop()
        self.disk.reboot(files, records)
        self.model = self.client.model = self.model.after_a_power_cut(saved[records], seen)
        await self._start()

    async def _restart(self):
        self._note("a clean stop")
        self.counts["restarts"] += 1
        await self._stop()
        await self._start()

    async def _stop(self):
        """What has been asked is still carried out, but nothing is released, dealt or
        dead-lettered."""
        self.disk.arm(None)
        last = self.driver.submit(Sync())
        await self.driver.stop()
        await last
        self._judge_turns(stopping=True)
        self.model.go_down("STOPPING")
        self.client.fail_suspended("STOPPING")
        self.client.judge_endings()

    async def _start(self):
        if self.client.driver:
            meters = self.driver.meters
            self.counts.update(snapshots=meters.snapshots, compactions=meters.compactions)
            self._move_clock()
            self._maintain()
        self.driver = driver.Driver(VHOST, self.path, self.config, lambda: self.now)
        self.client.driver = self.driver
        await self._recover()

    def _maintain(self):
        assert not (problems := check(self.path, VHOST)), f"verify: {problems}"
        if self.random.random() < 0.3:
            self._note("offline compaction")
            self.counts["offline compactions"] += 1
            compact(self.path, VHOST, self.now)
            assert not (problems := check(self.path, VHOST)), f"verify after compact: {problems}"

    async def _recover(self):
        """The driver may take turns unasked here. With the clock still and no clients, it makes no
        difference if a commit among them fails."""
        luck, meters = self.random.random(), self.driver.meters
        self.disk.arm(Fault(stored=luck < 0.1) if luck < 0.2 else None)
        failures = meters.failed_commits
        while refusal := await self._next_turn():
            assert refusal.reason in (Reason.STARTING, Reason.COMMIT_FAILED), refusal.detail
            assert meters.failed_commits <= failures + bool(self.disk.struck), refusal.detail
            await asyncio.sleep(0)
        self.counts["faults in a recovery"] += bool(self.disk.struck)
        self._judge_turns()
        self._audit()
        audit.read_live_messages(self.driver.vhost.store, self.model)
        self.counts["passes read in history"] += audit.read_history(
            self.driver.vhost.store, self.model.passes
        )

    async def _drain(self):
        self._note("draining")
        for consumer in self.model.consumers:
            self.client.unsubscribe(consumer)
        for name in self.model.queues:
            self.client.subscribe(name, prefetch=200)
        await self._turn()
        turns = 0
        while self.model.passes.live():
            assert (turns := turns + 1) < 10_000, "the queues never empty"
            for consumer in self.model.consumers:
                self.client.settle(consumer, "ack", list(consumer.held))
            await self._turn()
            if not any(consumer.held for consumer in self.model.consumers):
                self.now = max([self.now, *self.model.due_times()])

    async def _outlast_retention(self):
        self._note("idling")
        # For the last snapshot, for its expiry, and for the sweep of what that has unpinned.
        for _ in range(3):
            await self._idle_at(self.now + 2 * YEAR)
        audit.expect_nothing_left(self.driver.vhost.store, but=("keys", "key_times", "deadlines"))
        # Keys and deadlines from before the clock was set back last until it has caught up.
        await self._idle_at(max(self.now, self._latest) + 2 * YEAR)
        audit.expect_nothing_left(self.driver.vhost.store)

    async def _idle_at(self, time):
        self.now, turns = time, 0
        while self.driver.vhost.has_work(self.now):
            assert (turns := turns + 1) < 10_000, "the chores never end"
            await self._turn()

    def _note(self, text):
        self.notes.append(f"  {self.step}: {text}")


def _is_unplanned(log_record):
    return not (log_record.exc_info and isinstance(log_record.exc_info[1], InjectedError))
