"""The ways to run the solver: from a loop in Python, or in a `while_loop`."""
