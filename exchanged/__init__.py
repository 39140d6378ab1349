"""A durable message broker. Only `exchanged.client` and `exchanged.v1` are public."""
