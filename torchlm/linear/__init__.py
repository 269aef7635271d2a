"""The linear problem of one iteration: the Jacobian as an operator, and the solvers that work on it."""
