"""`minimize` and `minimize_many`: from their arguments to a problem, and from its end to a result."""
