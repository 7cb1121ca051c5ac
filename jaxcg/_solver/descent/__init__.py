"""Going downhill: search, step, turn and recover. It never judges where it has arrived."""
