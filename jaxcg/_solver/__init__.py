"""The solver, which asks for a point and is told its value and gradient."""
