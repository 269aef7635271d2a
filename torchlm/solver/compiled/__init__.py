"""A single fit as machine code, once its model has run often enough to pay for that.

`accounts` counts the work and finds the kernels again. A `kernel` joins one model's residuals to the `iteration` that
all models of its size share. `run` checks what it gives, and hands anything unusual to the Python loop.
"""
