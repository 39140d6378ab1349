"""Turns a row into things that can be run, starting each server when it is first needed."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from ops.bench import ceiling, machine, program
from ops.bench.broker import Broker
from ops.bench.program import LoadProgram, Run
from ops.bench.rows import Row
from ops.bench.servers import Server
from ops.bench.sides import Side
from ops.bench.workloads import Workload

_QUIET_SECONDS = 0.1
_QUIET_SHARE = 0.5


@dataclass(frozen=True)
class Contender:
    side: Side
    run: Callable[[int], Run]
    """Takes the number of messages."""


@dataclass(frozen=True)
class Lineup:
    load: LoadProgram
    scratch: Path
    timeout: int
    flood_seconds: float
    servers: ExitStack
    """Stops the servers."""
    _running: dict[str, Server] = field(default_factory=dict)

    @contextmanager
    def apart(self) -> Iterator["Lineup"]:
        """Another, with servers of its own."""
        with TemporaryDirectory(dir=self.scratch) as scratch, ExitStack() as servers:
            yield replace(self, scratch=Path(scratch), servers=servers, _running={})

    def contenders(self, row: Row) -> Iterator[Contender]:
        for side in row.sides:
            workload = side.workload or row.workload
            if side.broker is None:
                yield Contender(side, partial(self._commit, workload))
            else:
                server = self._server(side.broker, workload)
                yield Contender(side, partial(self._load, side, server, workload))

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

    def _load(self, side: Side, server: Server, workload: Workload, messages: int) -> Run:
        address = (side.driver == "rabbitmq" and server.amqp_address) or server.address
        job = (side.driver, address, side.options, workload)
        if side.in_python:
            return program.run_python(*job, messages=messages, timeout=self.timeout)
        run = self.load.run(
            *job,
            messages=messages,
            timeout=self.timeout,
            flood_seconds=self.flood_seconds,
            broker_pids=machine.family(server.group),
        )
        if workload.pattern == "fill":
            self._await_quiet(server)
        return run

    def _await_quiet(self, server: Server) -> None:
        """The daemon clears away a deleted backlog afterwards, which must not slow the next run."""
        for _ in range(round(self.timeout / _QUIET_SECONDS)):
            before = machine.cpu_seconds(server.group)
            time.sleep(_QUIET_SECONDS)
            if machine.cpu_seconds(server.group) - before < _QUIET_SHARE * _QUIET_SECONDS:
                return
