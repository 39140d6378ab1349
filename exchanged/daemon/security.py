"""Sets up the users and TLS from the settings, and keeps them current."""

import asyncio
import ipaddress
import logging
import socket
from collections.abc import Iterator
from functools import partial
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from exchanged.access.document import Document, SettingsError, read
from exchanged.access.gate import Gate
from exchanged.access.users import User
from exchanged.access.users_file import users_in, warnings_about
from exchanged.daemon.reloading import Watch
from exchanged.daemon.settings import Address, Settings
from exchanged.daemon.tls import Tls, TlsFiles

logger = logging.getLogger(__name__)


class Security(Collector):
    def __init__(self, settings: Settings) -> None:
        self._watches: list[Watch[Any]] = []
        self._tasks: list[asyncio.Task[None]] = []
        self.tls: Tls | None = None
        users = None
        if path := settings.config:
            self._first = Document(path, data := read(path))
            users = _users_with_warnings(self._first)
            if users is None:
                logger.warning("%s has no users, so every caller may do everything", path)
            self._watches.append(Watch("users", partial(read, path), self._load_users, data))
        if settings.tls_cert and settings.tls_key:
            files = TlsFiles(
                settings.tls_cert, settings.tls_key, settings.tls_client_ca, settings.cluster_ca
            )
            contents, self.tls = files.read(), Tls(files)
            self._watches.append(Watch("certificates", files.read, self.tls.reload, contents))
        elif settings.tls_cert or settings.tls_key or settings.tls_client_ca or settings.cluster_ca:
            raise SettingsError("TLS needs both --tls-cert and --tls-key")
        self.gate = Gate(users, settings.max_streams)
        self._insecure = settings.insecure

    def check_exposure(self, address: Address, flag: str) -> None:
        lacking = ["TLS (--tls-cert, --tls-key)"] * (self.tls is None)
        lacking += ["users (--config, `exchanged user add`)"] * self.gate.is_open
        if not lacking or _is_loopback(address):
            return
        fault = f"{flag} {address} reaches beyond this machine, without {' or '.join(lacking)}"
        if not self._insecure:
            raise SettingsError(f"{fault}; set that up, or accept the risk with --insecure")
        logger.warning("%s", fault)

    def start(self) -> None:
        self._tasks = [asyncio.create_task(watch.run()) for watch in self._watches]

    def reload_now(self) -> None:
        for watch in self._watches:
            watch.reload_now()

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        self.gate.close()

    async def _load_users(self, data: bytes) -> None:
        document = await asyncio.to_thread(Document, self._first.path, data)
        self.gate.replace_users(await asyncio.to_thread(_users_with_warnings, document))
        then, now = self._first.values, document.values
        for key in sorted({*then, *now} - {"users"}):
            if then.get(key) != now.get(key):
                logger.warning("%r in %s takes effect only at the next start", key, document.path)

    def collect(self) -> Iterator[Metric]:
        denials = CounterMetricFamily(
            "exchanged_access_denials", "Calls and messages turned away.", labels=["reason"]
        )
        for reason, count in self.gate.denials.items():
            denials.add_metric([reason.value], count)
        yield denials
        streams = sum(self.gate.streams.copy().values())
        yield GaugeMetricFamily("exchanged_open_streams", "Streaming calls under way.", streams)
        yield GaugeMetricFamily(
            "exchanged_settings_reload_ok",
            "0 while the settings file or the certificates on disk cannot be used.",
            all(watch.ok for watch in self._watches),
        )


def _users_with_warnings(document: Document) -> dict[str, User] | None:
    users = users_in(document)
    for warning in warnings_about(document):
        logger.warning("%s", warning)
    return users


def _is_loopback(address: Address) -> bool:
    found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    return all(ipaddress.ip_address(where[0]).is_loopback for *_, where in found)
