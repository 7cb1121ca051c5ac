"""`minimize` and `minimize_many`. Nothing here is public by this path."""
