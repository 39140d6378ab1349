"""The benchmark: exchanged beside its peers, under one load. docs/performance.md has the method."""


class BenchError(Exception):
    """The benchmark cannot give a true figure. The message is for the person who ran it."""
