"""A residual as a system; Newton's method and what it falls back on; steady solves."""
