"""Which records a resumed run keeps."""

import math


def is_after(t: float, limit: float) -> bool:
    """Whether `t` is later than `limit` by more than round-off."""
    return t > limit + 4 * math.ulp(limit) if math.isfinite(limit) else t > limit
