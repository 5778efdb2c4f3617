"""The mathematics of a case on one mesh: its forms, conditions and monitors."""
