"""Checks secrets off the event loop, and caches the results."""

import asyncio
import base64
import hashlib
import os
from typing import NamedTuple

from exchanged.access.secrets import Hash
from exchanged.errors import Reason, Refused
from exchanged.resources import started_threads

# At most this many distinct secrets may wait to be checked. A cached login never waits.
_MOST_WAITING = 64
_MOST_REMEMBERED = 16_384
_DUMMY_HASH = Hash(bytes(16), b"")


class Credentials(NamedTuple):
    """The credentials that a caller presented."""

    # The value of an HTTP Authorization header.
    authorization: str | None = None
    # The names in a client certificate that TLS has verified.
    certificate: tuple[str, ...] = ()
    # How many cluster nodes have forwarded the call.
    hops: int = 0

    def __repr__(self) -> str:
        return "Credentials(...)"

    def name_and_secret(self) -> tuple[str, str] | None:
        scheme, _, encoded = (self.authorization or "").partition(" ")
        try:
            name, colon, secret = base64.b64decode(encoded, validate=True).decode().partition(":")
        except ValueError:
            return None
        return (name, secret) if colon and scheme.lower() == "basic" else None


class Logins:
    def __init__(self) -> None:
        # One thread, so that password guessing can use at most one core and 16 MiB.
        self._thread = started_threads(1, "login")
        self._key = os.urandom(32)
        self._waiting: dict[bytes, asyncio.Future[bool]] = {}
        # Separate caches, so that a flood of wrong secrets cannot evict the correct ones.
        self._seen: dict[bool, set[bytes]] = {True: set(), False: set()}

    async def verify(self, name: str, secret: str, stored: Hash | None) -> bool:
        """Checks a secret. It takes equally long if the user does not exist."""
        stored = stored or _DUMMY_HASH
        attempt = hashlib.blake2s(f"{stored}:{name}:{secret}".encode(), key=self._key).digest()
        for verdict, attempts in self._seen.items():
            if attempt in attempts:
                return verdict
        if attempt not in self._waiting:
            if len(self._waiting) >= _MOST_WAITING:
                raise Refused(
                    Reason.TOO_MANY_LOGINS, "too many secrets wait to be checked; try again shortly"
                )
            checking = asyncio.wrap_future(self._thread.submit(stored.matches, secret))
            checking.add_done_callback(lambda _: self._remember(attempt))
            self._waiting[attempt] = checking
        return await asyncio.shield(self._waiting[attempt])

    def _remember(self, attempt: bytes) -> None:
        checking = self._waiting.pop(attempt)
        if not checking.cancelled() and not checking.exception():
            attempts = self._seen[checking.result()]
            if len(attempts) >= _MOST_REMEMBERED:
                attempts.clear()
            attempts.add(attempt)

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
