"""The time schemes, and the space-time method."""
