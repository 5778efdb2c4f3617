"""Gmsh's files."""
