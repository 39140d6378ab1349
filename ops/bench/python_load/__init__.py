"""The load program for Python clients. It reads and writes the same JSON as the one in load/."""
