"""The one-queue load on a cluster as it grows, and what a message costs each process."""

import sys
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

from ops.bench import BenchError, machine, postgres
from ops.bench.cluster.figures import Costs, Rates
from ops.bench.cluster.nodes import Cluster
from ops.bench.postgres import Postgres
from ops.bench.program import LoadProgram, Run
from ops.bench.workloads import ONE_AT_A_TIME, ONE_QUEUE, Workload

_WARM_UP_SHARE = 4
# Of a run's messages, the share that is then sent one at a time.
_TIMED_SHARE = 400


@dataclass(frozen=True)
class Growth:
    cluster: Cluster
    database: Postgres
    load: LoadProgram
    messages: int
    """In a run, shared among its loads."""
    runs: int

    def measure(self) -> Iterator[Rates]:
        cluster = self.cluster
        cluster.add()
        yield self._setup("a lone node")
        with _synchronous_standby(self.database, cluster.timeout) as replica:
            yield self._setup("a lone node, a synchronous PostgreSQL standby", replica=replica)
        cluster.add()
        yield self._setup("a standby node follows")
        yield self._setup("the standby node forwards", forwarded=True)
        cluster.declare_vhost("second")
        yield self._setup("2 nodes, 2 virtual hosts")
        cluster.add()
        cluster.declare_vhost("third")
        yield self._setup("3 nodes, 3 virtual hosts")

    def _setup(self, name: str, replica: Postgres | None = None, forwarded: bool = False) -> Rates:
        print(f"rates: {name}", file=sys.stderr)
        # So that no setup pays for writing what the one before it has left.
        self.database.sql("CHECKPOINT")
        vhosts = self.cluster.at_rest().vhosts
        owners = {each.owner for each in vhosts}
        if len(owners) != len(vhosts):
            raise BenchError(f"{name}: the virtual hosts have not spread over the nodes")
        doors = {each.name: each.standby if forwarded else each.owner for each in vhosts}
        self._run(doors, ONE_QUEUE, self.messages // _WARM_UP_SHARE)
        before = self._totals(owners, replica)
        rounds = [self._run(doors, ONE_QUEUE, self.messages) for _ in range(self.runs)]
        after = self._totals(owners, replica)
        timed = self._run(doors, ONE_AT_A_TIME, self.messages // _TIMED_SHARE)
        if [each.epoch for each in self.cluster.at_rest().vhosts] != [v.epoch for v in vhosts]:
            raise BenchError(f"{name}: a virtual host has moved during the runs")
        load = sum(run.cpu_seconds for runs in rounds for run in runs)
        costs = Costs(load=load, **{what: after[what] - before[what] for what in after})
        return Rates(name, rounds, costs, timed)

    def _run(self, doors: Mapping[str, str], workload: Workload, messages: int) -> list[Run]:
        """A load for each virtual host, all at once."""

        def one(vhost: str) -> Run:
            return self.load.run(
                "exchanged",
                doors[vhost],
                {"vhost": vhost},
                workload,
                messages=max(1, messages // len(doors)),
                timeout=self.cluster.timeout,
            )

        with ThreadPoolExecutor(len(doors)) as threads:
            return list(threads.map(one, doors))

    def _totals(self, owners: set[str], replica: Postgres | None) -> dict[str, float]:
        """By the fields of `Costs`. What a standby has yet to copy is part of the cost."""
        self.cluster.at_rest()
        totals = {
            "wal_bytes": float(self.database.sql("SELECT pg_current_wal_lsn() - '0/0'")),
            "postgres": self.database.cpu_seconds(),
        }
        if replica:
            totals["replica"] = replica.cpu_seconds()
        for address, node in self.cluster.nodes.items():
            role = "owners" if address in owners else "other_node"
            totals[role] = totals.get(role, 0) + machine.cpu_seconds(node.group)
        return totals


@contextmanager
def _synchronous_standby(primary: Postgres, timeout: int) -> Iterator[Postgres]:
    def switch(names: str, state: str) -> None:
        primary.sql(f"ALTER SYSTEM SET synchronous_standby_names = '{names}'")
        primary.sql("SELECT pg_reload_conf()")
        deadline = time.monotonic() + timeout
        while primary.sql("SELECT sync_state FROM pg_stat_replication") != state:
            if time.monotonic() > deadline:
                raise BenchError(f"PostgreSQL's standby was not {state} after {timeout} s")
            time.sleep(0.05)

    with postgres.serve(standby_of=primary) as replica:
        switch("*", "sync")
        yield replica
        switch("", "async")
