"""What each scalar field stored, what crossed each boundary, and what its sources made."""
