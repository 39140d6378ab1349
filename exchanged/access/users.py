"""Users, and what each may do."""

from dataclasses import dataclass, field
from enum import StrEnum

from exchanged.access.secrets import Hash


class Right(StrEnum):
    CONFIGURE = "configure"
    PUBLISH = "publish"
    CONSUME = "consume"
    INSPECT = "inspect"


class Pattern:
    """`*` stands for any text. Matching never backtracks, so no name can make it slow."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.fits_all = set(text) == {"*"}
        self._parts = text.split("*")

    def fits(self, name: str) -> bool:
        if len(self._parts) == 1:
            return name == self.text
        first, *middle, last = self._parts
        start, end = len(first), len(name) - len(last)
        if start > end or not name.startswith(first) or not name.endswith(last):
            return False
        for part in middle:
            if (found := name.find(part, start, end)) < 0:
                return False
            start = found + len(part)
        return True


@dataclass(frozen=True)
class Grant:
    vhost: Pattern
    # The patterns apply to exchanges and queues alike.
    names: dict[Right, tuple[Pattern, ...]]


@dataclass(frozen=True)
class User:
    name: str
    secret: Hash | None = field(default=None, repr=False)
    # The common name or a subject alternative name of the user's client certificate.
    certificate: str | None = None
    admin: bool = False
    metrics: bool = False
    grants: tuple[Grant, ...] = ()

    def may(self, right: Right, vhost: str, name: str | None) -> bool:
        """Whether the user has the right on `name`. None asks about every possible name."""
        return self.admin or any(
            each.fits_all or (name is not None and each.fits(name))
            for each in self._patterns(right, vhost)
        )

    def may_somewhere(self, right: Right, vhost: str) -> bool:
        return self.admin or bool(self._patterns(right, vhost))

    def _patterns(self, right: Right, vhost: str) -> list[Pattern]:
        grants = (grant for grant in self.grants if grant.vhost.fits(vhost or "/"))
        return [each for grant in grants for each in grant.names.get(right, ())]
