"""What data do between the times and points at which solvers look at them."""
