"""Controls in many states, from simulated paths: trajectory optimisation, path gradients, and the local check."""
