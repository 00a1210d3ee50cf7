"""Dynamic programming on refined grids, by a semi-Lagrangian scheme or by a Markov chain on cells."""
