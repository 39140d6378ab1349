"""The benchmark of scale: memory, disk, restarts and punctuality under a large backlog."""
