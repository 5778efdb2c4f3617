"""Local coordinate systems, as input decks define them."""

import numpy as np
from numpy.typing import NDArray


def axes_through(along: NDArray, beside: NDArray) -> NDArray[np.float64]:
    """Right-handed unit axes as rows: the first along `along`, the second towards `beside`."""
    normal = np.cross(along, beside)
    if not normal.any():
        raise ValueError("the points that define a coordinate system lie on one line")
    axes = np.array([along, np.cross(normal, along), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def rotate(points: NDArray, start: NDArray, end: NDArray, degrees: float) -> NDArray[np.float64]:
    """The points turned about the axis from `start` to `end`, by the right-hand rule."""
    if not degrees:
        return points
    axis = (end - start) / np.linalg.norm(end - start)
    arms, angle = points - start, np.radians(degrees)
    along = np.outer(arms @ axis, axis)
    return start + along + np.cos(angle) * (arms - along) + np.sin(angle) * np.cross(axis, arms)
