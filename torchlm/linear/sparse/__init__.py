"""Block-sparse Jacobians and their solvers.

`pattern` says where the entries are and `matrix` holds them. `elimination` finds the independent blocks, `symmetric`
assembles what remains, `factors` factors it, and `solvers` puts these together. All that follows from the pattern alone
is worked out once, on the host, and kept with it.
"""
