"""Built-in meshes: grids, discs and balls."""
