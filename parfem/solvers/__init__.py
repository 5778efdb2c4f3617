"""Steady and time-dependent solves on PETSc's TS, SNES and KSP."""
