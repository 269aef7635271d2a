"""Closures that return a loss: the residuals are read back out of its autograd graph.

`weights` passes down the linear top of the graph, and finds the weight of each operation below it. `terms` knows those
operations, and writes each as residuals. `reading` decides what a closure's output means, `reader` keeps that for the
evaluations of one step, and `check` compares the residuals with the loss itself.
"""
