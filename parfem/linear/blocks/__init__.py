"""Preconditioners for coupled systems, built from the terms of their forms."""
