"""The stopping test: whether the descent should stop, and what it has found."""
