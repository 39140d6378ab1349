"""Decides which virtual host each entry of a file goes to."""

from dataclasses import dataclass, field

from exchanged import limits
from exchanged.definitions.findings import Effect, Findings, Subject
from exchanged.definitions.reading import Entry
from exchanged.errors import Refused, quote


class BadChoice(Exception):
    """The options do not fit the file."""


@dataclass
class Host:
    name: str
    # If false, the virtual host must already exist, because its name may be a typo.
    may_be_created: bool
    entries: list[Entry] = field(default_factory=list)

    def sound(self, *kinds: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.kind in kinds and not entry.faulty]


def sort_into_hosts(
    entries: list[Entry], default: str, only: str | None, into: str | None, findings: Findings
) -> list[Host]:
    """Groups the entries by virtual host.

    `default` is for entries that name none. `only` selects one virtual host, and `into` renames it.
    """
    listed = {entry.vhost for entry in entries if entry.kind == "vhost"}
    hosts: dict[str, Host] = {}
    if _is_of_one_host(entries):
        for entry in entries:
            entry.vhost = None
    for entry in entries:
        if entry.faulty and entry.vhost is None and "vhost" not in entry.fields:
            continue
        name = default if entry.vhost is None else entry.vhost
        host = hosts.setdefault(name, Host(name, not listed or name in listed))
        host.may_be_created |= entry.vhost is None
        host.entries.append(entry)
    names = ", ".join(map(quote, sorted(hosts))) or "none"
    if only is not None:
        if only not in hosts:
            raise BadChoice(f"the file has no virtual host {quote(only)}; it has {names}")
        for name in sorted(hosts.keys() - {only}):
            findings.note(Effect.LEFT_OUT, "not chosen", Subject(f"virtual host {quote(name)}"))
        hosts = {only: hosts[only]}
    if into is not None:
        if len(hosts) > 1:
            raise BadChoice(
                f"--vhost takes a file of one virtual host, and this one has {names}; "
                "choose one with --only"
            )
        for host in hosts.values():
            host.name, host.may_be_created = into, True
    for host in hosts.values():
        for entry in host.entries:
            entry.vhost = host.name
    return [host for _, host in sorted(hosts.items()) if _is_well_named(host, findings)]


def _is_of_one_host(entries: list[Entry]) -> bool:
    """RabbitMQ's export of one virtual host names it only in policies and parameters."""
    named = [entry for entry in entries if entry.vhost is not None]
    return (
        len(named) < len(entries)
        and len({entry.vhost for entry in named}) == 1
        and all(entry.kind in ("policy", "operator policy", "parameter") for entry in named)
    )


def _is_well_named(host: Host, findings: Findings) -> bool:
    first = host.entries[0]
    path = (*first.path, "name" if first.kind == "vhost" else "vhost")
    try:
        limits.check_name("the virtual host name", host.name)
    except Refused as refusal:
        findings.mistake(path, refusal.detail)
        return False
    except UnicodeEncodeError:
        return False  # Already reported, as one of the document's oddities.
    if not host.name:
        findings.mistake(path, 'a virtual host\'s name cannot be empty; the default one is "/"')
    return bool(host.name)
