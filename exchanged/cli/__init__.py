"""The `exchanged` command. `serve` starts the daemon; the other commands use the client."""

from exchanged.cli.app import main

__all__ = ["main"]
