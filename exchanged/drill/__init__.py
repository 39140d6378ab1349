"""The crash drill: kills a scratch daemon under load, and judges what its clients saw."""
