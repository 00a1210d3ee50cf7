"""Crowds as masses on cells: densities, walls, obstacles and exits."""
