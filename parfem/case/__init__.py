"""The TOML file, and the model that it states."""
