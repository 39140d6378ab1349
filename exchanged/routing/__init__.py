"""Where a message goes: one router per exchange type, and the walk through them."""
