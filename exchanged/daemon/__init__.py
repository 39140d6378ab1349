"""The process: settings, start and stop, and the metrics endpoint."""
