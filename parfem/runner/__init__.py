"""Run, stop, resume and record a case."""
