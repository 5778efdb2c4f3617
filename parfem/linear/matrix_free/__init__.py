"""Operators whose products are computed from the cells, and when to prefer them."""
