"""Multigrid in the degree and the mesh, as levels for PETSc's PCMG."""
