"""The crash drill: kills a scratch daemon under load, and checks what its clients saw."""
