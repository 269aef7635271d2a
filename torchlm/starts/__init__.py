"""The search for a start."""
