"""Best responses on cells, for a model with a density, walls, an obstacle or an exit."""
