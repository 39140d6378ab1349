"""RabbitMQ's definitions JSON: reading it into a plan of changes, and writing it."""
