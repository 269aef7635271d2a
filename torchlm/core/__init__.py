"""The solver: local models, damped solves, damping rules, stopping tests and the one iteration that joins them."""
