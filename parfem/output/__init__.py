"""Result files, checkpoints, monitor tables and plots."""
