"""From a function or a closure to residuals and their Jacobian. `choice` picks the route."""
