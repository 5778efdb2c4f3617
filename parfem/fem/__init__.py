"""Spaces, functions, boundary conditions, assembly into PETSc and point evaluation."""
