"""From a UFL form to vectorised C to a loaded library, through a cache."""
