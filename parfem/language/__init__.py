"""Expressions: from text to a tree to UFL. Nothing here knows of TOML."""
