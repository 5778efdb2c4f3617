"""A run's folder, its lock, its checkpoints and its results."""
