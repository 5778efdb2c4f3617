"""A residual form as a system of equations that is cheap to evaluate."""
