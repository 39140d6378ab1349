"""All cases for an open connection, by name."""

from tests.amqp.misuse import framing, messages, topology

_TABLES = (framing.CASES, topology.CASES, messages.CASES)
CASES = {name: case for table in _TABLES for name, case in table.items()}
assert len(CASES) == sum(map(len, _TABLES)), "two cases share a name"
