"""Makes `python -m exchanged.cli` run the `exchanged` command."""

from exchanged.cli import main

main()
