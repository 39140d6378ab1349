"""Rebuilds a virtual host's state from its store."""

from collections.abc import Iterator
from itertools import islice

from exchanged.log.seal import Damaged
from exchanged.log.store import Store
from exchanged.state.vhost import State

_STEP_RECORDS = 200


class Replay:
    def __init__(self, store: Store, name: str) -> None:
        self._store = store
        self.state = State(name)
        self.position = 0

    def steps(self) -> Iterator[None]:
        """Replays to the end of the log, and pauses often so that the caller can do other work."""
        while self._step():
            yield

    def _step(self) -> bool:
        start = self.position
        with self._store.read() as tables:
            for self.position, record in islice(tables.records(after=start), _STEP_RECORDS):
                try:
                    for event in record.events:
                        self.state.apply(event)
                except (LookupError, ValueError) as error:
                    raise Damaged(
                        f"record {self.position} of the log does not follow from those before it: "
                        f"{error!r}"
                    ) from error
        return self.position > start
