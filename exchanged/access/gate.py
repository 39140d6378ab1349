"""Authenticates callers, enforces their rights, and ends their streams when they lose them."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from typing import NoReturn

from exchanged.access.logins import Credentials, Logins
from exchanged.access.needs import Need
from exchanged.access.users import Right, User
from exchanged.errors import Reason, Refused, quote

logger = logging.getLogger(__name__)

# The user of every call to a daemon that has no users.
_ANYONE = User("", admin=True)
_LOGGED_PER_MINUTE = 60


class Gate:
    def __init__(self, users: Mapping[str, User] | None, max_streams: int) -> None:
        """If `users` is None, authentication is off and everyone may do everything."""
        self._users = users
        self._max_streams = max_streams
        self._logins = Logins()
        self._callers: set[Caller] = set()
        self._logged = (0, 0)
        # Open streams, by user name.
        self.streams: Counter[str] = Counter()
        self.denials = dict.fromkeys((Reason.UNAUTHENTICATED, Reason.PERMISSION_DENIED), 0)

    @property
    def is_open(self) -> bool:
        return self._users is None

    def replace_users(self, users: Mapping[str, User] | None) -> None:
        """Applies new users. Once authentication is on, removing the table does not turn it off."""
        if users is None and self.is_open:
            return
        self._users = users or {}
        for caller in self._callers:
            caller.review(self._users.get(caller.user.name))

    async def log_in(self, credentials: Credentials, peer: str) -> User:
        if self._users is None:
            return _ANYONE
        if credentials.authorization is None:
            return self._by_certificate(self._users.values(), credentials.certificate, peer)
        if not (shown := credentials.name_and_secret()):
            detail = "the authorization is not `Basic` and the base64 of user:secret"
            raise self.denial(Reason.UNAUTHENTICATED, detail, peer)
        name, secret = shown
        stored = user.secret if (user := self._users.get(name)) else None
        right = await self._logins.verify(name, secret, stored)
        # The users may have changed meanwhile.
        if right and (user := self._users.get(name)) and user.secret == stored:
            return user
        # Do not log an unknown name: it may be a secret that was typed in the wrong place.
        who = f"{peer} as {quote(name)}" if user else peer
        raise self.denial(Reason.UNAUTHENTICATED, "the user or the secret is wrong", who)

    def knows(self, certificate: tuple[str, ...]) -> bool:
        """Whether a certificate with these names is enough to log in."""
        users = self._users
        return users is None or any(user.certificate in certificate for user in users.values())

    def _by_certificate(self, users: Iterable[User], names: tuple[str, ...], peer: str) -> User:
        owners = {user.certificate: user for user in users} if names else {}
        for name in names:
            if name in owners:
                return owners[name]
        detail = "this daemon has users; give a user and a secret"
        if names:
            detail = f"no user has the certificate {quote(names[0])}; give a user and a secret"
        raise self.denial(Reason.UNAUTHENTICATED, detail, peer)

    @asynccontextmanager
    async def admit(
        self, credentials: Credentials, peer: str, is_stream: bool
    ) -> AsyncIterator["Caller"]:
        """Logs a caller in for one call. A stream is cancelled if it loses a right it needs."""
        user = await self.log_in(credentials, peer)
        if is_stream and self.streams[user.name] >= self._max_streams:
            whose = f"user {quote(user.name)}" if user.name else "the daemon"
            raise Refused(
                Reason.TOO_MANY_STREAMS,
                f"{whose} has {self._max_streams} open streams, which is the limit; close some, or "
                "raise the daemon's --max-streams",
            )
        task = asyncio.current_task() if is_stream else None
        caller = Caller(self, user, peer, credentials, task)
        self._callers.add(caller)
        self.streams[user.name] += is_stream
        try:
            yield caller
        except asyncio.CancelledError:
            if task and caller.revocation and not task.uncancel():
                raise caller.revocation.fresh() from None
            raise
        finally:
            self._callers.remove(caller)
            self.streams[user.name] -= is_stream

    def denial(self, reason: Reason, detail: str, who: str) -> Refused:
        """Counts and logs a denial, and returns the error to raise."""
        self.denials[reason] += 1
        minute = int(time.monotonic() // 60)
        count = self._logged[1] + 1 if self._logged[0] == minute else 1
        self._logged = minute, count
        if count <= _LOGGED_PER_MINUTE:
            last = "; no more of these are logged this minute" * (count == _LOGGED_PER_MINUTE)
            logger.warning("denied %s: %s%s", who, detail, last)
        return Refused(reason, detail)

    def close(self) -> None:
        self._logins.close()


class Caller:
    """The user behind one call, and the rights that the call depends on."""

    def __init__(
        self,
        gate: Gate,
        user: User,
        peer: str,
        credentials: Credentials,
        task: asyncio.Task[object] | None,
    ) -> None:
        self.user = user
        # Set if a change to the users has taken away the call's login, or a right that it needs.
        self.revocation: Refused | None = None
        self._gate = gate
        self.peer = peer
        self.credentials = credentials
        self._task = task
        # The rights that the call depends on. They are checked again when the users change.
        self._required: Counter[tuple[str, Need]] = Counter()
        self._as_admin = False
        self._within: str | None = None

    def require_admin(self) -> None:
        self._as_admin = True
        self._check()

    def require(self, vhost: str, needs: Iterable[Need]) -> None:
        """Requires these rights now and for the rest of the call."""
        self._required.update((vhost, need) for need in needs)
        self._check()

    def enter(self, vhost: str) -> None:
        """Requires some right in the virtual host, now and for the rest of the call."""
        self._within = vhost
        self._check()

    def require_until_released(self, vhost: str, need: Need) -> None:
        """Requires a right now and until `release`, for example while one consumer lasts."""
        self._check_one(vhost, need)
        self._required[vhost, need] += 1

    def release(self, vhost: str, need: Need) -> None:
        self._required[vhost, need] -= 1
        if not self._required[vhost, need]:
            del self._required[vhost, need]

    def refusal(self, vhost: str, need: Need) -> Refused | None:
        """Returns the denial instead of raising it, so that the rest of the call can continue."""
        try:
            self._check_one(vhost, need)
        except Refused as refusal:
            return refusal.fresh()
        return None

    def vhost_refusal(self, vhost: str, right: Right) -> Refused | None:
        """Returns a denial unless the user has this right on some name in the virtual host.

        A user who is denied must not learn whether the virtual host exists.
        """
        if self.user.may_somewhere(right, vhost):
            return None
        where = f"any name in virtual host {quote(vhost or '/')}"
        detail = f"user {quote(self.user.name)} does not have the right {right} for {where}"
        return self._gate.denial(Reason.PERMISSION_DENIED, detail, self.peer)

    def review(self, user: User | None) -> None:
        """Checks the call again after the users changed. `user` is None if it was removed."""
        if self.revocation:
            return
        proof = "certificate" if self.credentials.authorization is None else "secret"
        try:
            if not user or getattr(user, proof) != getattr(self.user, proof):
                self.user = User(self.user.name)
                detail = "the caller's credentials no longer hold: the daemon's users have changed"
                raise self._gate.denial(Reason.UNAUTHENTICATED, detail, self.peer)
            self.user = user
            self._check()
        except Refused as refusal:
            self.revocation = refusal.fresh()
            if self._task:
                self._task.cancel()

    def _check(self) -> None:
        if self.revocation:
            raise self.revocation.fresh()
        if self._as_admin and not self.user.admin:
            self._deny("is no admin, and this call is only for those")
        if (within := self._within) and not any(self.user.may_somewhere(r, within) for r in Right):
            self._deny(f"has no right in virtual host {quote(within)}")
        for vhost, need in self._required:
            self._check_one(vhost, need)

    def _check_one(self, vhost: str, need: Need) -> None:
        if not self.user.may(need.right, vhost, need.name):
            what = 'every name ("*")' if need.name is None else quote(need.name)
            self._deny(
                f"lacks the right {need.right} for {what} in virtual host {quote(vhost or '/')}"
            )

    def _deny(self, why: str) -> NoReturn:
        raise self._gate.denial(
            Reason.PERMISSION_DENIED, f"user {quote(self.user.name)} {why}", self.peer
        )
