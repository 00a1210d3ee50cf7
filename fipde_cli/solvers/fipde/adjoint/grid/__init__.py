"""The adjoint by finite differences."""
