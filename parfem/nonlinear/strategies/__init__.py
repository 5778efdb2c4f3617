"""What Newton's method falls back on when whole steps fail."""
