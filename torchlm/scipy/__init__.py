"""Stand-ins for SciPy's `curve_fit`, `least_squares` and `leastsq`."""
