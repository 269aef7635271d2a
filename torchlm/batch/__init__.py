"""The engine of `fit_batch`: its stages, its check at the answer, and the cache of kernels."""
