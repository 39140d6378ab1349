"""The `exchanged` command, run in the test's own process."""

from exchanged.cli.app import run


class Terminal:
    def __init__(self, capfd):
        self._capfd = capfd

    def __call__(self, *arguments, code=0):
        """Its output, or its error if it is to fail."""
        self._capfd.readouterr()
        ended = run(list(map(str, arguments)))
        output, errors = self._capfd.readouterr()
        assert ended == code, errors
        return errors if code else output
