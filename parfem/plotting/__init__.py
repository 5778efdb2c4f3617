"""Pictures of what a run has stored."""
