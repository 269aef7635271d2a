"""The fitting functions, their input checks and their results."""
