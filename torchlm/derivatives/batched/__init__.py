"""Values and Jacobians, for a whole batch, of a function that was written for one fit."""
