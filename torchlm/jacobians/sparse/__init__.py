"""Sparse Jacobians from a closure or a function that declares nothing.

`gathers` takes one backward pass per component of a residual, where the parameters are picked by indices: `sites` finds
those places in the graph, and `owners` the rows that they feed. Any other pattern is found by `detection`, and costs
one product per colour of its `colouring`. `path` chooses between the two and checks them. `differences` serves a
function outside autograd whose pattern is given.
"""
