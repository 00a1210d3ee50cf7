"""The adjoint by residual approximation."""
