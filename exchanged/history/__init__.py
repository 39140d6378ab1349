"""Reads the retained log: its entries, message traces, past topology, and messages to resend."""
