"""The fast path for networks.

A layer applies one weight to many rows (samples, or positions in them). If row k, with input a and output gradient g,
feeds residual i, it adds g ⊗ a to row i of J. So one backward pass gives all of J, as long as no row feeds two
residuals; otherwise the residuals are split over a few passes, in each of which none does.

`uses` finds the layers in the autograd graph, `ownership` finds the passes and which residual each row feeds, `path`
assembles and checks the factors, and `factored` and `gram` compute with them.
"""
