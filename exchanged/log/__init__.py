"""What is on disk: the data directory, and each virtual host's log, messages and delay index."""
