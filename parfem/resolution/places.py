"""Places in messages."""

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.mesh import Mesh


def place_text(point: NDArray, mesh: Mesh) -> str:
    """A point as it is typed in a case file, without its round-off."""
    negligible = abs(point) < 1e-12 * np.ptp(mesh.bounds, axis=0).max()
    return "[" + ", ".join(f"{x:.4g}" for x in np.where(negligible, 0.0, point)) + "]"
