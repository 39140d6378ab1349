"""The drill of a cluster: three scratch nodes on a scratch database, and outages under load."""
