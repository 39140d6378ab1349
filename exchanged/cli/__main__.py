"""Lets `python -m exchanged.cli` stand for `exchanged`."""

from exchanged.cli import main

main()
