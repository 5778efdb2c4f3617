"""Start MPI and PETSc, and refuse an unsound installation. Importing this starts neither."""
