"""Starts the daemon's parts in order, waits for a signal, and stops them in order."""

import asyncio
import faulthandler
import gc
import logging
import signal
import socket
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import BinaryIO

import uvloop

from exchanged.access.document import SettingsError
from exchanged.amqp.server import AmqpServer
from exchanged.daemon.collectors import Collectors
from exchanged.daemon.garbage import short_collections
from exchanged.daemon.listening import listening, sockets
from exchanged.daemon.metrics_endpoint import metrics_endpoint
from exchanged.daemon.open_files import watch_open_files
from exchanged.daemon.security import Security
from exchanged.daemon.settings import Address, Settings
from exchanged.doors.connections import Doors
from exchanged.doors.forwarding import Peers
from exchanged.engine.broker import Broker, Unusable
from exchanged.engine.standalone import Standalone
from exchanged.log.checksum import StoreError
from exchanged.log.copies import CopyDirectory
from exchanged.log.directory import DataDirectory
from exchanged.log.store import map_size
from exchanged.resources import (
    LimitReached,
    naming_limits,
    raise_soft_limits,
    require_address_space,
    require_files,
    started_threads,
)
from exchanged.rpc.server import Server

logger = logging.getLogger(__name__)

_BUFFER_BYTES = 16 << 20
_WORKER_THREADS = 8
# With Python's threshold of 700, the requests that are in flight keep starting collections that
# find nothing. Full collections come about as often as by default.
_GC_THRESHOLDS = (7000, 2, 3)
# The event loop and gRPC abort the process if they cannot open their own descriptors.
_FILES_TO_START = 32


def run(settings: Settings) -> None:
    """Returns after SIGTERM or SIGINT."""
    raise_soft_limits()
    gc.set_threshold(*_GC_THRESHOLDS)
    try:
        with naming_limits():
            require_files(_FILES_TO_START)
            # Freeing a buffer this large makes glibc keep up to twice as much memory for reuse.
            # Otherwise it returns the buffers of each commit to the kernel, and large messages
            # spend their time in page faults.
            bytes(_BUFFER_BYTES)
            uvloop.run(_serve(settings))
    except LimitReached as limit:
        raise Unusable(f"cannot start: {limit}") from limit


async def _serve(settings: Settings) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    with ExitStack() as stack:
        security = stack.enter_context(closing(_secure(settings)))
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, security.reload_now)
        security.start()
        broker, crash_note = _open(settings, stack)
        asyncio.get_running_loop().set_default_executor(started_threads(_WORKER_THREADS, "worker"))
        tls = security.tls
        peers = Peers(broker, lambda: tls.for_peers if tls else None)
        doors = Doors(broker, security.gate, peers, settings.max_message_size)
        amqp = AmqpServer(doors, lambda: tls.context if tls else None)
        server = Server(doors, amqp.serve_tunnel, settings.heartbeat_seconds)
        with listening(settings.listen, "--listen"):
            # Bind once ourselves first: gRPC does not say why a bind fails, and succeeds if any one
            # of the host's addresses binds.
            with sockets(settings.listen):
                pass
            port = await server.listen(str(settings.listen), tls.credentials() if tls else None)
        listen = Address(settings.listen.host, port)
        tasks: list[asyncio.Task[object]] = [asyncio.create_task(stop.wait())]
        try:
            listeners: list[socket.socket] = []
            if address := settings.amqp_listen:
                with listening(address, "--amqp-listen"):
                    listeners = stack.enter_context(sockets(address))
            with listening(settings.metrics_listen, "--metrics-listen"):
                collectors = Collectors(broker, security, peers, amqp)
                metrics = stack.enter_context(
                    metrics_endpoint(settings.metrics_listen, collectors, security)
                )
            # Replay creates millions of long-lived objects and little garbage, so pause the GC.
            if not broker.is_cluster:
                gc.disable()
            tasks.append(asyncio.create_task(broker.start(str(settings.advertise or listen))))
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            stack.enter_context(short_collections())
            if not stop.is_set():
                tasks.pop().result()
                if all(driver.vhost for driver in broker.drivers.values()):
                    crash_note.truncate(0)
                await server.serving()
                tasks.append(asyncio.create_task(broker.run(server.serving)))
                tasks.append(asyncio.create_task(watch_open_files()))
                url = f"{'https' if tls else 'http'}://{metrics}/metrics"
                logger.info("data in %s; metrics at %s", settings.data_dir, url)
                if address:
                    amqp.start(listeners)
                    logger.info("AMQP on %s", Address(address.host, listeners[0].getsockname()[1]))
                logger.info("serving on %s", listen)
                for ended in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                    ended.result()
        finally:
            await server.not_serving()
            await broker.stop()
            for task in tasks:
                task.cancel()
            await asyncio.gather(server.stop(), amqp.stop())
    logger.info("stopped")


def _open(settings: Settings, stack: ExitStack) -> tuple[Broker, BinaryIO]:
    """Locks the data directory, and returns the broker and the open crash file."""
    with _using_data_directory(settings):
        if not settings.cluster:
            if settings.advertise or settings.cluster_ca:
                raise Unusable("--advertise and --cluster-ca mean nothing without --cluster")
            directory = stack.enter_context(closing(DataDirectory(settings.data_dir)))
            note = stack.enter_context(_crash_note(directory.path / "crash"))
            if crashed := note.tell() > 0:
                logger.warning("the last run ended in a fatal signal; checking every store in full")
            return Standalone(
                directory, replace(settings.vhost_config, suspect_damage=crashed)
            ), note
        if not find_spec("asyncpg"):
            raise Unusable("--cluster needs the extra: pip install 'exchanged[cluster]'")
        from exchanged.cluster.node import Node

        advertised = settings.advertise or settings.listen
        if not advertised.host.strip("0.:") or (settings.advertise and not advertised.port):
            raise Unusable(f"other nodes cannot reach {advertised}; give --advertise HOST:PORT")
        require_address_space(map_size())
        copies = stack.enter_context(closing(CopyDirectory(settings.data_dir)))
        note = stack.enter_context(_crash_note(copies.path / "crash"))
        if note.tell():
            logger.warning("the last run ended in a fatal signal; making every copy anew")
            copies.discard_all()
        return Node(settings.cluster, copies, settings.vhost_config), note


def _secure(settings: Settings) -> Security:
    try:
        security = Security(settings)
        addresses = {"--listen": settings.listen, "--metrics-listen": settings.metrics_listen}
        if settings.amqp_listen:
            addresses["--amqp-listen"] = settings.amqp_listen
        for flag, address in addresses.items():
            with listening(address, flag):
                security.check_exposure(address, flag)
    except SettingsError as error:
        raise Unusable(str(error)) from None
    return security


@contextmanager
def _crash_note(path: Path) -> Iterator[BinaryIO]:
    """Records a fatal signal in a file, so that the next start checks every store in full.

    A store that is too large to check at every start may have damage that crashes LMDB. Without
    this record, the next start would crash again instead of locating the damage.
    """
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
        with naming_limits():
            yield
    except StoreError as error:
        raise Unusable(f"{error}{error.advice}") from error
    except OSError as error:
        raise Unusable(f"cannot use the data directory {settings.data_dir}: {error}") from error
