"""The user's functions and arguments, read as they are at the moment of the call."""
