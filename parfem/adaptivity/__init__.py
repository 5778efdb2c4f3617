"""Estimate the error, mark cells, and adapt the mesh."""
