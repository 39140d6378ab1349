"""Turns a row into things that can be run, starting each server when it is first needed."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

from ops.bench import ceiling, program
from ops.bench.broker import Broker, Client
from ops.bench.program import LoadProgram, Run
from ops.bench.rows import Row, Side
from ops.bench.servers import Server
from ops.bench.workloads import Workload

_AMQP = Client("", "rabbitmq", {"queue_type": "classic"})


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
    _running: dict[str, Server] = field(default_factory=dict)

    @contextmanager
    def apart(self) -> Iterator["Lineup"]:
        """Another, with servers of its own."""
        with TemporaryDirectory(dir=self.scratch) as scratch, ExitStack() as servers:
            yield Lineup(self.load, Path(scratch), self.timeout, servers)

    def contenders(self, row: Row) -> Iterator[Contender]:
        for side in row.sides:
            workload = side.workload or row.workload
            if side.broker is None:
                yield Contender(side, side.name, partial(self._commit, workload))
            else:
                yield from self._setups(side, side.broker, workload, row)

    def _setups(
        self, side: Side, broker: Broker, workload: Workload, row: Row
    ) -> Iterator[Contender]:
        server = self._server(broker, workload)
        address = server.address
        run = program.run_python if row.in_python else self.load.run
        clients = broker.python_clients if row.in_python else (Client("", broker.driver),)
        if row.over_amqp and server.amqp_address:
            address, clients = server.amqp_address, (_AMQP,)
        for client, (setup, options) in product(clients, broker.setups.items()):
            name = ", ".join(filter(None, [side.name, setup, client.name]))
            job = partial(run, client.driver, address, {**options, **client.options}, workload)
            yield Contender(side, name, partial(self._load, job))

    def _server(self, broker: Broker, workload: Workload) -> Server:
        # Its bindings stay between runs, and must weigh on no other workload.
        suffix = "-devices" if workload.routing == "devices" else ""
        name = broker.name.lower().replace(" ", "-") + suffix
        if name not in self._running:
            print(f"starting {name}", file=sys.stderr)
            directory = self.scratch / name
            directory.mkdir()
            self._running[name] = self.servers.enter_context(broker.serve(directory))
        return self._running[name]

    def _commit(self, workload: Workload, messages: int) -> Run:
        seconds = messages / ceiling.measure(self.scratch, workload, messages)
        return Run(seconds, cpu_seconds=0, confirmed=messages, delivered=messages)

    def _load(self, job: Callable[..., Run], messages: int) -> Run:
        return job(messages=messages, timeout=self.timeout)
