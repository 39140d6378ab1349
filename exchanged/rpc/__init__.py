"""The gRPC door. It translates and applies back-pressure; no rule lives here."""
