"""The findings about a file: mistakes, which stop an import, and notes, which do not."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from exchanged.definitions.document import Path
from exchanged.errors import quote


class Effect(StrEnum):
    FOLDED = "folded"
    DIFFERS = "differs"
    LEFT_OUT = "left-out"


class Subject(NamedTuple):
    what: str
    vhost: str | None = None

    def __str__(self) -> str:
        return (
            self.what if self.vhost in (None, "/") else f"{self.what} in {quote(self.vhost or '')}"
        )


@dataclass
class Findings:
    mistakes: list[tuple[Path, str]] = field(default_factory=list)
    # Subjects are grouped by remark, since one remark may apply to thousands of queues.
    notes: dict[tuple[Effect, str], dict[Subject, None]] = field(default_factory=dict)

    def mistake(self, path: Path, message: str) -> None:
        self.mistakes.append((path, message))

    def note(self, effect: Effect, remark: str, subject: Subject) -> None:
        self.notes.setdefault((effect, remark), {})[subject] = None


def name_binding(source: str, kind: str, destination: str, key: str) -> str:
    return f"binding {quote(source)} -> {kind} {quote(destination)}, key {quote(key)}"
