"""From a TOML case file to UFL forms, and running them."""
