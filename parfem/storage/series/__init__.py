"""Time series of fields, and their file formats."""
