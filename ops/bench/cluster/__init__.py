"""The benchmark of a cluster: its rates, a rebuild, and how long a takeover stops clients."""
