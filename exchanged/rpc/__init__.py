"""The gRPC door. It turns calls into commands, and answers into responses."""
