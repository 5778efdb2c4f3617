"""XDMF meshes, the form that ranks read in parallel."""
