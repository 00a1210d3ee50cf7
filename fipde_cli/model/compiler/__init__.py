"""From a definition to the kernels of its coefficients and derivatives."""
