"""The sizes of a mesh and its parts, and the quality of its cells."""
