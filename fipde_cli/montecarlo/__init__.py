"""Initial laws, noise, the Euler scheme, and what is measured on simulated paths."""
