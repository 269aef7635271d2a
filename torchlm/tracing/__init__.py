"""How to call the user's function: its trace, and its translation from NumPy."""
