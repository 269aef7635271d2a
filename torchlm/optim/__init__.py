"""The optimizers: parameter groups, closures and checkpoints around the one iteration."""
