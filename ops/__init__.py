"""Operational tools, which are not installed with the broker."""
