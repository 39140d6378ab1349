"""Turns a row into things that can be run, starting each server when it is first needed."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path

from ops.bench import ceiling, program
from ops.bench.broker import Broker, Client
from ops.bench.program import LoadProgram, Run
from ops.bench.rows import Row, Side
from ops.bench.workloads import Workload


@dataclass(frozen=True)
class Contender:
    side: Side
    setup: str
    run: Callable[[int], Run]
    """Takes the number of messages."""


@dataclass(frozen=True)
class Lineup:
    load: LoadProgram
    scratch: Path
    timeout: int
    servers: ExitStack
    """Stops the servers."""
    _addresses: dict[str, str] = field(default_factory=dict)

    def contenders(self, row: Row) -> Iterator[Contender]:
        for side in row.sides:
            workload = side.workload or row.workload
            if side.broker is None:
                yield Contender(side, side.name, partial(self._commit, workload))
            else:
                yield from self._setups(side, side.broker, workload, row.in_python)

    def _setups(
        self, side: Side, broker: Broker, workload: Workload, in_python: bool
    ) -> Iterator[Contender]:
        address = self._address(broker, workload)
        run = program.run_python if in_python else self.load.run
        clients = broker.python_clients if in_python else (Client("", broker.driver),)
        for client, (setup, options) in product(clients, broker.setups.items()):
            if setup in client.without:
                continue
            name = ", ".join(filter(None, [side.name, setup, client.name]))
            job = partial(run, client.driver, address, {**options, **client.options}, workload)
            yield Contender(side, name, partial(self._load, job))

    def _address(self, broker: Broker, workload: Workload) -> str:
        # Its bindings stay between runs, and must weigh on no other workload.
        name = f"{broker.driver}-devices" if workload.routing == "devices" else broker.driver
        if name not in self._addresses:
            print(f"starting {name}", file=sys.stderr)
            directory = self.scratch / name
            directory.mkdir()
            self._addresses[name] = self.servers.enter_context(broker.serve(directory)).address
        return self._addresses[name]

    def _commit(self, workload: Workload, messages: int) -> Run:
        seconds = messages / ceiling.measure(self.scratch, workload, messages)
        return Run(seconds, cpu_seconds=0, confirmed=messages, delivered=messages)

    def _load(self, job: Callable[..., Run], messages: int) -> Run:
        return job(messages=messages, timeout=self.timeout)
