"""What all doors share. A door is a protocol that clients speak: gRPC or AMQP."""
