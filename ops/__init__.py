"""What runs beside the broker and is not installed with it."""
