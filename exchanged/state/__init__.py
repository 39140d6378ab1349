"""The state of a virtual host, and the code that decides on events and applies them.

Nothing in this package does I/O or reads a clock.
"""
