"""Exchanges, global numbering, halos, and errors that all ranks agree on."""
