"""Reads what a log retains: its entries, one message's story, past topology, and what to resend."""
