"""The lanes and axes of a batch."""
