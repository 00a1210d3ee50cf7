"""A job from start to finish: solve, check, value."""
