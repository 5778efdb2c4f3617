"""Runs in time: the schedule, step control, and what schemes ask of a system."""
