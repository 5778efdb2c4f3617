"""How long a step may be: by its error, its stability and the data."""
