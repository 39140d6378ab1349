"""The soak: whether rate, memory and disk stay level under steady load, with retention at work."""
