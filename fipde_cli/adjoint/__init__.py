"""The ways to solve the adjoint equation, each with its form of policy."""
