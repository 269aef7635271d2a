"""The back end for NVIDIA's GPUs, with one fit to a thread.

`program` puts the loop over the fits around a pass, with `library` in place of C's functions. `kernel` runs that in
torch's memory and on its stream, through the calls in `driver`.
"""
