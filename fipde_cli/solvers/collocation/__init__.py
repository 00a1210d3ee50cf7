"""Direct collocation from many starts, and the feedback that interpolates its optimal paths."""
