"""Operators, the choice of KSP and PC, and null spaces."""
