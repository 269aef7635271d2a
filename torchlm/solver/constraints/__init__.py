"""Constraints, by feasible sequential quadratic programming.

Every iterate satisfies the constraints, so the cost itself judges a step, and the damping rules, the stopping tests and
the review serve as they are. Only two things differ. The damped step is that of a quadratic program under the
linearized constraints (`step.py`), and Newton's method takes its end back to the true ones (`region.py`).
"""
