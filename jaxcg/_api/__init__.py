"""`minimize` and `minimize_many`: from their arguments to a problem, and on to a result."""
