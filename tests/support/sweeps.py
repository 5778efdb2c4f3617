"""Mark the costly members of a sweep of parameters."""

import pytest


def long_in_parallel(*values):
    return pytest.param(*values, marks=pytest.mark.long_in_parallel)
