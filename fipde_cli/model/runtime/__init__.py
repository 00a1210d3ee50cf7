"""A compiled model on arrays of points."""
