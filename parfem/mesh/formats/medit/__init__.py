"""Medit's files. meshio rounds some to single precision, and drops quadratic cells."""
