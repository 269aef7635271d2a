"""Jumps in `func` that no event marks, as in `1 if y[0] > 5 else 0`, and what they add to the sensitivities.

`crossing` has the mathematics. `compiled` finds the switches in the formulas, and `eager` while `func` runs.
"""
