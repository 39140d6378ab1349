"""Folds policies into arguments, by RabbitMQ's rules of precedence."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from exchanged import limits
from exchanged.definitions.arguments import is_whole, queue_faults
from exchanged.definitions.findings import Effect, Findings
from exchanged.definitions.reading import Entry
from exchanged.errors import quote
from exchanged.routing.exchange import ALTERNATE
from exchanged.state.vhost import BUILT_IN

_BOUNDS = ("message-ttl", "expires", "max-length", "max-length-bytes", "delivery-limit")
_QUEUE_KEYS = (*_BOUNDS, "dead-letter-exchange", "dead-letter-routing-key", "overflow")
_ARGUMENTS = {ALTERNATE: ALTERNATE, **{key: f"x-{key}" for key in _QUEUE_KEYS}}

# A target is "exchange", or a type of queue.
QUEUE_TYPES = ("classic", "quorum", "stream")
_TARGETS = {
    "all": ("exchange", *QUEUE_TYPES),
    "exchanges": ("exchange",),
    "queues": QUEUE_TYPES,
    "classic_queues": ("classic",),
    "quorum_queues": ("quorum",),
    "streams": ("stream",),
}
# RabbitMQ skips a whole policy if the queue's type does not support one of its keys.
_STREAM_ONLY = ("max-age", "stream-max-segment-size-bytes", "initial-cluster-size")
_CLASSIC_ONLY = (
    *("ha-mode", "ha-params", "ha-sync-mode", "ha-promote-on-shutdown", "ha-promote-on-failure"),
    *("max-priority", "queue-mode", "queue-master-locator", "single-active-consumer"),
)
_UNSUPPORTED = {
    "exchange": set(),
    "classic": {*_STREAM_ONLY, "queue-leader-locator", "delivery-limit", "dead-letter-strategy"},
    "quorum": {*_STREAM_ONLY, *_CLASSIC_ONLY},
    "stream": {
        *_CLASSIC_ONLY,
        *(key for key in _QUEUE_KEYS if key != "max-length-bytes"),
        *("max-in-memory-length", "max-in-memory-bytes", "dead-letter-strategy"),
    },
}


@dataclass(frozen=True)
class _Policy:
    entry: Entry
    pattern: re.Pattern[bytes]

    def __str__(self) -> str:
        return f"{self.entry.kind} {quote(self.entry['name'])}"


class Policies:
    """The policies and operator policies of one virtual host."""

    def __init__(self, entries: Iterable[Entry], findings: Findings) -> None:
        self._findings = findings
        self._policies = [policy for entry in entries if (policy := self._checked(entry))]
        self._policies.sort(key=lambda policy: -policy.entry["priority"])
        self._unused = {str(policy): policy.entry for policy in self._policies}

    def fold(self, entry: Entry, target: str) -> dict[str, Any]:
        """The arguments that give an exchange or a queue the settings that it had in effect."""
        given: dict[str, tuple[Any, _Policy]] = {}
        for kind in ("policy", "operator policy"):
            if policy := self._choose(kind, entry, target):
                for key, value in policy.entry["definition"].items():
                    if key not in given or not _keeps(key, given[key][0], value, by_default=False):
                        given[key] = value, policy
        arguments = dict(entry["arguments"])
        folded: dict[str, list[str]] = {}
        for key in (ALTERNATE,) if target == "exchange" else _QUEUE_KEYS:
            if key in given:
                (value, policy), name = given[key], _ARGUMENTS[key]
                own_wins = (key, target) != ("overflow", "quorum")
                if name not in arguments or not _keeps(key, arguments[name], value, own_wins):
                    arguments[name] = value
                    folded.setdefault(str(policy), []).append(name)
        for label, names in folded.items():
            self._findings.note(Effect.FOLDED, f"{label} gave {', '.join(names)}", entry.subject)
        return arguments

    def note_the_rest(self, vhost: str) -> None:
        for name in filter(None, BUILT_IN):
            built_in = Entry("exchange", (), {"name": name}, vhost)
            policy = self._choose("policy", built_in, "exchange")
            if policy and ALTERNATE in policy.entry["definition"]:
                remark = f"the {ALTERNATE} of {policy}, since built-in exchanges take no arguments"
                self._findings.note(Effect.LEFT_OUT, remark, built_in.subject)
        for entry in self._unused.values():
            remark = "policies that apply to nothing in the file"
            self._findings.note(Effect.LEFT_OUT, remark, entry.subject)

    def _choose(self, kind: str, entry: Entry, target: str) -> _Policy | None:
        matching = [
            policy
            for policy in self._policies
            if policy.entry.kind == kind
            and target in _TARGETS[policy.entry["apply-to"]]
            and policy.pattern.search(entry["name"].encode())
        ]
        fitting: list[_Policy] = []
        for policy in matching:
            if fitting and policy.entry["priority"] < fitting[0].entry["priority"]:
                break
            if keys := sorted(_UNSUPPORTED[target].intersection(policy.entry["definition"])):
                remark = f"{policy}, which RabbitMQ keeps from {target} queues for its {keys[0]}"
                self._findings.note(Effect.LEFT_OUT, remark, entry.subject)
            else:
                fitting.append(policy)
        if len(fitting) > 1:
            remark = (
                f"{fitting[0]} was taken over {fitting[1]}; at equal priority RabbitMQ takes either"
            )
            self._findings.note(Effect.DIFFERS, remark, entry.subject)
        if fitting:
            self._unused.pop(str(fitting[0]), None)
        return fitting[0] if fitting else None

    def _checked(self, entry: Entry) -> _Policy | None:
        findings, definition = self._findings, entry["definition"]
        before = len(findings.mistakes)
        if entry["apply-to"] not in _TARGETS:
            findings.mistake((*entry.path, "apply-to"), f"it must be one of {', '.join(_TARGETS)}")
        for key, value in definition.items():
            path = (*entry.path, "definition", key)
            if key not in _ARGUMENTS:
                findings.note(Effect.LEFT_OUT, f"the policy key {quote(key, 60)}", entry.subject)
            elif key == ALTERNATE:
                if not isinstance(value, str):
                    findings.mistake(path, "it must be a string")
            elif key in ("message-ttl", "expires") and is_whole(value) and value > limits.DELAY_MS:
                # RabbitMQ has this limit for an argument, but not for a policy.
                definition[key] = limits.DELAY_MS
                remark = f"its {key} is above ten years, and counts as ten years"
                findings.note(Effect.DIFFERS, remark, entry.subject)
            else:
                for _, message in queue_faults({_ARGUMENTS[key]: value}):
                    findings.mistake(path, message)
        try:
            with warnings.catch_warnings(action="error"):
                # RabbitMQ matches bytes. Python would misread [[:alpha:]], with only a warning.
                pattern = re.compile(entry["pattern"].encode())
        except (re.error, Warning, OverflowError, RecursionError) as error:
            findings.mistake(
                (*entry.path, "pattern"),
                f"Python cannot read this regular expression ({error}); write it another way",
            )
            return None
        return _Policy(entry, pattern) if len(findings.mistakes) == before else None


def _keeps(key: str, old: Any, new: Any, by_default: bool) -> bool:
    """Whether `old` wins over `new`. The lower limit wins; a negative delivery limit is no
    limit.
    """
    if key not in _BOUNDS:
        return by_default
    if not is_whole(old):
        return True
    if key == "delivery-limit" and min(old, new) < 0:
        return bool(old >= new)
    return bool(old <= new)
