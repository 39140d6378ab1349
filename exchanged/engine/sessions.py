"""Sessions, and the exclusive queues that they own."""

import secrets
from collections.abc import Callable

from exchanged.errors import Reason, Refused, quote

GENERATED = "amq.gen-"


def new_name(prefix: str = GENERATED) -> str:
    return prefix + secrets.token_urlsafe(16)


class Session:
    """An AMQP connection, or a stream with a queue of its own."""

    def __init__(self, end: Callable[[Refused], object] = lambda _: None) -> None:
        """`end` is called if the virtual host stops serving."""
        self.end = end


class Sessions:
    """Owners are in memory only. An exclusive queue that a start finds has lost its owner."""

    def __init__(self) -> None:
        self._queues: dict[Session, set[str]] = {}
        self._owners: dict[str, Session] = {}

    def open(self, session: Session) -> None:
        self._queues.setdefault(session, set())

    def close(self, session: Session) -> None:
        """The session's queues must have been deleted first."""
        self._queues.pop(session, None)

    def queues_of(self, session: Session) -> list[str]:
        return sorted(self._queues.get(session, ()))

    def owner_of(self, queue: str) -> Session | None:
        return self._owners.get(queue)

    def own(self, session: Session, queue: str) -> None:
        self._queues.setdefault(session, set()).add(queue)
        self._owners[queue] = session

    def queue_deleted(self, queue: str) -> None:
        if owner := self._owners.pop(queue, None):
            self._queues[owner].remove(queue)

    def check(self, queue: str, session: Session | None) -> None:
        if self._owners.get(queue, session) is not session:
            raise Refused(
                Reason.QUEUE_LOCKED,
                f"queue {quote(queue)} is exclusive to another connection or stream; use it from "
                "there",
            )

    def end_all(self, why: Refused) -> None:
        for session in list(self._queues):
            session.end(why.fresh())
