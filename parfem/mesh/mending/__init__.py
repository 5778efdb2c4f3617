"""From what a file holds to a sound mesh, or to a refusal that says where it is not."""
