"""The ways to run the solver: in a loop in Python, in slices, or under a transformation."""
