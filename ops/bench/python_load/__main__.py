"""Reads a job on standard input, runs it, and writes the result on standard output."""

import gc
import json
import sys
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import asdict

import uvloop

from ops.bench import BenchError
from ops.bench.python_load import with_aio_pika, with_exchanged, with_pika
from ops.bench.python_load.job import Job
from ops.bench.python_load.measure import Driver, Result, measure

DRIVERS: dict[str, Callable[[Job], AbstractAsyncContextManager[Driver]]] = {
    "exchanged": with_exchanged.connect,
    "pika": with_pika.connect,
    "aio-pika": with_aio_pika.connect,
}


async def run(job: Job) -> Result:
    if job.driver not in DRIVERS:
        raise BenchError(f"there is no driver named {job.driver!r}")
    async with DRIVERS[job.driver](job) as driver:
        # Or each client would pay, at every full collection, for the modules of the other two.
        gc.freeze()
        return await measure(driver)


if __name__ == "__main__":
    try:
        print(json.dumps(asdict(uvloop.run(run(Job.parse(sys.stdin.read()))))))
    except BenchError as error:
        sys.exit(str(error))
