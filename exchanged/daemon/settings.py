"""The daemon's settings, and the parsers for their values."""

import re
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Self

from exchanged import limits
from exchanged.engine.config import VhostConfig

_SIZE = re.compile(r"([0-9]+(?:\.[0-9]+)?) ?(?:([kmgt])(i?))?b?", re.IGNORECASE)


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        found = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):([0-9]{1,5})", text.strip())
        if not found or int(found[3]) > 65535:
            raise ValueError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:7672 or [::1]:7672")
        return cls(found[1] or found[2], int(found[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Settings:
    data_dir: Path
    listen: Address
    amqp_listen: Address | None
    metrics_listen: Address
    max_message_size: int
    heartbeat_seconds: float
    vhost_config: VhostConfig
    max_streams: int
    # The file that has the users.
    config: Path | None
    tls_cert: Path | None
    tls_key: Path | None
    tls_client_ca: Path | None
    insecure: bool
    # The URL of a cluster's database, which may hold a password.
    cluster: str | None = field(repr=False)
    advertise: Address | None
    cluster_ca: Path | None


def parse_database(text: str) -> str:
    if not re.match(r"postgres(ql)?://", text := text.strip()):
        # Do not quote the URL, as it may hold a password.
        raise ValueError("it is not a URL such as postgresql://user@host1,host2/database")
    return text


def parse_size(text: str) -> int:
    found = _SIZE.fullmatch(text.strip())
    if not found:
        raise ValueError(f"{text!r} is not a size, such as 4096, 500kB or 16MiB")
    power = " kmgt".index((found[2] or " ").lower())
    size = int(Decimal(found[1]) * (1024 if found[3] else 1000) ** power)
    if size >= 1 << 63:
        raise ValueError(f"{text!r} is too large")
    return size


def parse_message_size(text: str) -> int:
    size = parse_size(text)
    # A request must hold the body with its headers.
    if not 0 < size <= limits.REQUEST_BYTES - limits.MIB:
        raise ValueError(f"{text!r} is not between 1 byte and 63MiB")
    return size
