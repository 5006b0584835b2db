"""numba's plumbing: the decorators, the cache of kernels, and the smallest compiled loops."""
