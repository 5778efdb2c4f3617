"""VTK's legacy and XML files. meshio refuses or drops polygonal data, voxels and some arrays."""
