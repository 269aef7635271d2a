"""`fit_batch`: many independent fits of one model."""
