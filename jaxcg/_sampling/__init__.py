"""Training on rows: growing samples, chunks and validation, as a machine that holds the solver."""
