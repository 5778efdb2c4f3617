"""The public functions that put the solvers, their checks and the balance together."""
