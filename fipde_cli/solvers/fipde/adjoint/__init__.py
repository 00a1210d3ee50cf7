"""The ways to solve the adjoint equation."""
