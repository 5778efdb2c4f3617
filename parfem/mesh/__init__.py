"""Read, generate, partition, name and refine distributed meshes."""
