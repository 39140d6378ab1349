"""How long one client waits while another makes the broker do a great deal of work."""
