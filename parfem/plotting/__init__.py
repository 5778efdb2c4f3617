"""Pictures of what a run has stored."""

from parfem.startup.stack import load_matplotlib

load_matplotlib()
