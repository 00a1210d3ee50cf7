"""Initial laws, noise and the Euler scheme."""
