"""What makes a virtual host run: turns, commits, timers and subscriptions."""
