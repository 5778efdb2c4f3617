"""Find why an order of convergence falls short."""
