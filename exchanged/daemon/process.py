"""Starts the daemon's parts in order, waits for a signal, and stops them in order."""

import asyncio
import errno
import faulthandler
import gc
import logging
import os
import resource
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import uvloop
from prometheus_client import CollectorRegistry, Gauge, ProcessCollector

from exchanged.access.document import SettingsError
from exchanged.amqp.server import AmqpServer
from exchanged.daemon.metrics import BrokerCollector
from exchanged.daemon.metrics_endpoint import SCRAPE_TIMEOUT, metrics_endpoint
from exchanged.daemon.security import Security
from exchanged.daemon.settings import Address, Settings
from exchanged.engine.broker import Broker
from exchanged.engine.statistics import VhostStatistics, statistics
from exchanged.log.directory import DataDirectory
from exchanged.log.seal import StoreError
from exchanged.rpc.server import Server

logger = logging.getLogger(__name__)

_BUFFER_BYTES = 16 << 20


class CannotStart(Exception):
    """The text is for the operator."""


def run(settings: Settings) -> None:
    """Returns after SIGTERM or SIGINT."""
    # Each virtual host keeps three files open, and each connection one.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    # Freeing this teaches glibc to keep up to twice as much for reuse. Otherwise it hands the
    # buffers of each turn back to the kernel, and large messages spend their time in page faults.
    bytes(_BUFFER_BYTES)
    uvloop.run(_serve(settings))


async def _serve(settings: Settings) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    with ExitStack() as stack:
        security = stack.enter_context(closing(_secure(settings)))
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, security.reload_now)
        security.start()
        with _using_data_directory(settings):
            directory = stack.enter_context(closing(DataDirectory(settings.data_dir)))
            crash_note = stack.enter_context(_crash_note(directory.path / "crash"))
            if crashed := crash_note.tell() > 0:
                logger.warning("the last run ended in a fatal signal; checking every store in full")
            broker = Broker(directory, replace(settings.policy, suspect_damage=crashed))
        server = Server(
            broker, security.gate, settings.max_message_size, settings.heartbeat_seconds
        )
        with _listening(settings.listen, "--listen"):
            # gRPC does not say why it cannot bind, and is content with any one address of a host.
            with _sockets(settings.listen):
                pass
            tls = security.tls.credentials() if security.tls else None
            listen = Address(settings.listen.host, await server.listen(str(settings.listen), tls))
        amqp = AmqpServer(
            broker,
            security.gate,
            settings.max_message_size,
            lambda: security.tls.context if security.tls else None,
        )
        try:
            listeners: list[socket.socket] = []
            if address := settings.amqp_listen:
                with _listening(address, "--amqp-listen"):
                    listeners = stack.enter_context(_sockets(address))
            with _listening(settings.metrics_listen, "--metrics-listen"):
                registry = _registry(broker, security, amqp)
                metrics = stack.enter_context(
                    metrics_endpoint(settings.metrics_listen, registry, security)
                )
            # Replay makes long-lived objects by the million, and no garbage worth looking for.
            gc.disable()
            starting = asyncio.create_task(broker.start())
            stopping = asyncio.create_task(stop.wait())
            await asyncio.wait([starting, stopping], return_when=asyncio.FIRST_COMPLETED)
            gc.freeze()
            gc.enable()
            if not stop.is_set():
                starting.result()
                if all(driver.machine for driver in broker.drivers.values()):
                    crash_note.truncate(0)
                await server.serving()
                url = f"{'https' if tls else 'http'}://{metrics}/metrics"
                logger.info("data in %s; metrics at %s", directory.path, url)
                if address:
                    amqp.start(listeners)
                    logger.info("AMQP on %s", Address(address.host, listeners[0].getsockname()[1]))
                logger.info("serving on %s", listen)
            await stopping
        finally:
            await server.not_serving()
            await broker.stop()
            await asyncio.gather(server.stop(), amqp.stop())
    logger.info("stopped")


def _secure(settings: Settings) -> Security:
    try:
        security = Security(settings)
        addresses = {"--listen": settings.listen, "--metrics-listen": settings.metrics_listen}
        if settings.amqp_listen:
            addresses["--amqp-listen"] = settings.amqp_listen
        for flag, address in addresses.items():
            with _listening(address, flag):
                security.check_exposure(address, flag)
    except SettingsError as error:
        raise CannotStart(str(error)) from None
    return security


@contextmanager
def _crash_note(path: Path) -> Iterator[BinaryIO]:
    """A store too large to check at every start may be damaged in a way that LMDB dies of. The
    note of that death makes the next start find the place, where it would only die again."""
    path.touch(mode=0o600)
    with path.open("ab") as file:
        faulthandler.enable(file)
        try:
            yield file
        finally:
            faulthandler.disable()


@contextmanager
def _using_data_directory(settings: Settings) -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        raise CannotStart(f"{error}{error.advice}") from error
    except OSError as error:
        raise CannotStart(f"cannot use the data directory {settings.data_dir}: {error}") from error


@contextmanager
def _listening(address: Address, flag: str) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise CannotStart(
            f"cannot listen on {address}: {cause}; choose another address with {flag}"
        ) from error


@contextmanager
def _sockets(address: Address) -> Iterator[list[socket.socket]]:
    """Listens at each address of the host that this machine has, on one port."""
    found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    with ExitStack() as stack:
        port, listeners, failures = address.port, [], []
        for family, _, _, _, (host, *_) in dict.fromkeys(found):
            try:
                made = socket.create_server((host, port), family=family, backlog=1024)
            except OSError as error:
                failures.append(OSError(error.errno, os.strerror(error.errno or 0)))
            else:
                listeners.append(stack.enter_context(made))
                port = made.getsockname()[1]
        for failure in failures:
            if failure.errno == errno.EADDRINUSE or not listeners:
                raise failure
        yield listeners


def _registry(broker: Broker, security: Security, amqp: AmqpServer) -> CollectorRegistry:
    loop = asyncio.get_running_loop()

    async def gather() -> list[VhostStatistics]:
        return [statistics(driver, time.time_ns()) for driver in broker.drivers.values()]

    def read() -> list[VhostStatistics]:
        """State belongs to the loop; a scrape runs in a thread of its own."""
        return asyncio.run_coroutine_threadsafe(gather(), loop).result(SCRAPE_TIMEOUT)

    registry = CollectorRegistry()
    registry.register(BrokerCollector(read))
    registry.register(security)
    connections = Gauge("exchanged_amqp_connections", "Open AMQP connections.", registry=registry)
    connections.set_function(lambda: amqp.connections)
    ProcessCollector(namespace="exchanged", registry=registry)
    return registry
