"""Commands for a data directory that no daemon is using: verify, compact, restore and repair."""
