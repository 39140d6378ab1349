"""Runs the virtual hosts: takes commands, decides them in turns, commits, and delivers."""
