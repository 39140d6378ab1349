"""Everything that a door can ask of a virtual host.

A command is a frozen value. Its `execute` checks everything first, and only then emits events, so
a refusal changes nothing. Reads are commands too, so that they never show what is not on disk.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar, dataclass_transform

from exchanged import limits
from exchanged.errors import Refused

if TYPE_CHECKING:
    from exchanged.engine.virtual_host import VirtualHost

R = TypeVar("R")

# An `execute` with much to do is a generator. It yields the cost of each step, in microseconds, and
# is suspended when the turn's budget is spent. It yields None to wait for the next turn. Other
# commands may run at any yield, so what was checked before one must be checked again after it.
Steps = Generator[int | None, None, R]
# Gets a command's result or its refusal, once the turn is on disk.
Reply = Callable[[R | Refused], object]


@dataclass_transform(frozen_default=True)
class Command(Generic[R]):
    # Whether its answer promises that all earlier settlements are synced.
    vouches: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass(frozen=True)(cls)

    @property
    def weight(self) -> int:
        """Roughly the bytes that it reads or writes."""
        return 8 * limits.KIB

    @property
    def bulk(self) -> int:
        """The number of messages that it publishes, if that is many. Otherwise 0."""
        return 0

    @property
    def can_merge(self) -> bool:
        """Whether `execute_merged` may run it with its neighbours. Only one class says so."""
        return False

    def execute(self, vhost: "VirtualHost") -> R | Steps[R]:
        raise NotImplementedError

    @classmethod
    def execute_merged(cls, vhost: "VirtualHost", commands: Sequence[Self]) -> list[Any] | None:
        """A result for each. None, with nothing changed, has them run one by one instead."""
        return None


class Sync(Command[None]):
    """Does nothing. Its answer says that the settlements made before it are on disk."""

    def execute(self, vhost: "VirtualHost") -> None:
        pass
