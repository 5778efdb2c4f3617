"""Finite elements for time-dependent PDEs on MPI and PETSc."""

__version__ = "0.1.0"
