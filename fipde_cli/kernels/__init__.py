"""Numba kernels (arrays in, arrays out), their cache and their threads."""
