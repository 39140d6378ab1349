"""Records three runs of the daemon under load, and chooses power cuts within them.

The first run ends with `kill -9`, the second with a power cut, and the third with a clean stop. So
the cuts also fall into each kind of start, and after it.
"""

import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from math import inf
from random import Random

from tests.power import load, trace
from tests.power.daemons import TracedDaemon
from tests.power.disk import Cut, File, write_tree
from tests.power.file_system import FileSystem
from tests.power.ledger import Ledger
from tests.wire import Wire


class Recording:
    """The seed decides what the clients do, but not how their requests interleave."""

    def __init__(self, directory, seed):
        self.counts = Counter()
        self._random = Random(seed)
        self._output = directory / "trace"
        self._output.touch()
        self.ledger = Ledger(lambda: self._output.stat().st_size)
        self._disk = directory.resolve() / "disk"
        self._disk.mkdir()
        # Each by the moment from which it is in use.
        self._file_systems = {0: FileSystem(self._disk)}
        self._daemon = TracedDaemon(directory, self._disk / "data", self._output)
        self._run(load.declare_topology, load.fill_a_deep_backlog, killed=True)
        self._run(killed=True)
        self._cut_the_power()
        self._run(killed=False)
        self._moments = self._moments_by_kind()

    def cut(self, seed):
        """The frequent kinds of moment get equal shares, so that none crowds out the others."""
        random = Random(seed)
        kinds = list(self._moments.values())
        (moments,) = random.choices(kinds, [min(len(each), 100) for each in kinds])
        return _cut_at(random.choice(moments), random)

    def state_after(self, cut):
        """The content of the directory that has the data directory."""
        return self._file_system_at(cut.moment).root.after(cut)

    def _file_system_at(self, moment):
        return self._file_systems[max(each for each in self._file_systems if each <= moment)]

    def _moments_by_kind(self):
        """Most is at stake just before a sync ends, and just after a client is told something."""
        moments = defaultdict(list)
        for file_system in self._file_systems.values():
            for node in file_system.nodes:
                name = node.name if isinstance(node, File) else "a directory"
                for sync in node.syncs:
                    moments[name, sync.how].append(sync.ended - 1)
                    self.counts["recorded syncs"] += 1
                for change in node.changes:
                    moments["changes"].append(change.ended)
                    self.counts["recorded changes"] += 1
        for copies in self.ledger.copies.values():
            for copy in copies.values():
                moments["deliveries"].append(copy.received)
                for requests in copy.settlements.values():
                    moments["vouches"] += (each.answered for each in requests)
                moments["confirms"].append(copy.publish.answered)
        for kind in ("vouches", "confirms"):
            moments[kind] = sorted(set(moments[kind]))
        return {kind: [at for at in found if at < inf] for kind, found in moments.items()}

    def _run(self, *opening, killed):
        start, daemon = self.ledger.now(), self._daemon
        try:
            daemon.start()
            with ThreadPoolExecutor(len(load.JOBS)) as threads, Wire(daemon.address) as wire:
                for jobs in (*([each] for each in opening), *self._groups()):
                    for each in self._begin(jobs, threads, wire):
                        each.result()
                for name in ("snapshots", "compactions"):
                    self.counts[f"recorded {name}"] += int(daemon.metric(f"exchanged_{name}_total"))
                if killed:
                    self._kill_under_load(threads, wire)
                else:
                    assert daemon.stop() == 0, daemon.log
        finally:
            daemon.kill()
        assert "Traceback" not in daemon.log, daemon.log
        self._file_system_at(start).follow(trace.calls(self._output, start))

    def _groups(self):
        """Every job once. Many run alone, since one client's syncs also cover all the others."""
        jobs = self._random.sample(load.JOBS, len(load.JOBS))
        while jobs:
            count = self._random.choice((1, 1, 1, 2, 4))
            yield jobs[:count]
            del jobs[:count]

    def _begin(self, jobs, threads, wire):
        address = self._daemon.amqp_address
        return [
            threads.submit(job, load.Client(self.ledger, wire, address, Random(seed)))
            for job, seed in ((job, self._random.random()) for job in jobs)
        ]

    def _kill_under_load(self, threads, wire):
        running = self._begin(self._random.sample(load.JOBS, 3), threads, wire)
        time.sleep(self._random.uniform(0.02, 0.1))
        self._daemon.freeze()
        for each in running:
            if each.done():
                each.result()
        wire.channel.close()
        self._daemon.kill()
        for each in running:
            # Any other error is that of a lost connection.
            if isinstance(each.exception(), AssertionError):
                each.result()

    def _cut_the_power(self):
        now = self.ledger.now()
        state = self.state_after(_cut_at(now, self._random))
        # The old files stay, so that no new one has the inode of an old one. That is how the
        # daemon can tell this from a kill, although the machine has not booted.
        self._disk.rename(self._disk.with_name("disk-before-the-cut"))
        write_tree(self._disk, state)
        self._file_systems[now] = FileSystem(self._disk)
        self.ledger.power_cuts.append(now)


def _cut_at(moment, random):
    survival = random.choice((0, 0, 0.2, 0.5, 0.8, 0.95))
    return Cut(moment, random, survival, tears=random.random() < 0.5)
