"""TensorBoard and progress bars. They read records, never the solver."""
