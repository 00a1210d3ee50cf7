"""Linear-quadratic control, solved exactly."""
