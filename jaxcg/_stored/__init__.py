"""What users have stored: states, their migrations, and the paths in old pickles."""
