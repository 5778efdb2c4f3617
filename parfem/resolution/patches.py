"""Integrals over cells or facets, on patches that are halved until they resolve the integrand.

A patch is the multilinear image of a unit cube. A simplex is one with corners in common.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from parfem.resolution.intervals import Interval

Array = NDArray[np.float64]
STEEP = 0.2  # the share of its range by which a function varies over what does not resolve it
_MOST_PATCHES = 12_000  # at one time
_MOST_HALVINGS = 90


@dataclass(frozen=True)
class Integrand:
    """Points and corners of boxes are [axis][...]; `owners` say which entity each lies in."""

    at: Callable[[Array, NDArray], Array]
    over: Callable[[Array, Array, NDArray], Interval]

    def variation(self, corners: Array, owners: NDArray) -> Array:
        """How much it may vary over the boxes around [entity][corner][axis]."""
        low, high = self.over(corners.min(axis=1).T, corners.max(axis=1).T, owners)
        return np.broadcast_to(high - low, len(owners))


def as_patches(corners: Array, dim: int) -> Array:
    """The corners of simplices or of cubes, in Basix's order, as those of patches."""
    if corners.shape[1] == 2**dim:
        return corners
    return corners[:, [number.bit_length() for number in range(2**dim)]]


def mapped(patches: Array, points: Array) -> tuple[Array, Array]:
    """The images of points of the unit cube as [axis][patch][point], and the measure there."""
    dim = points.shape[1]
    bits = (np.arange(2**dim)[:, None] >> np.arange(dim)) & 1
    factors = np.where(bits[:, None], points, 1 - points)  # [corner][point][direction]
    coordinates = patches.transpose(2, 0, 1)
    sides = [
        coordinates @ ((2 * bits[:, [k]] - 1) * np.delete(factors, k, axis=2).prod(axis=2))
        for k in range(dim)
    ]
    images = coordinates @ factors.prod(axis=2)
    if dim < 2:
        return images, np.linalg.norm(sides[0], axis=0) if dim else np.ones(images.shape[1:])
    first, second = (np.pad(side, [(0, 3 - len(side)), (0, 0), (0, 0)]) for side in sides[:2])
    normal = np.cross(first, second, axis=0)
    return images, np.linalg.norm(normal, axis=0) if dim == 2 else abs(
        (normal * sides[2]).sum(axis=0)
    )


def product_rule(points: Array, weights: Array, dim: int) -> tuple[Array, Array]:
    """A rule on the unit cube, from one on the unit interval."""
    picks = np.array(list(itertools.product(range(len(points)), repeat=dim)), dtype=int)
    return points[picks], weights[picks].prod(axis=1)


def measures(patches: Array, dim: int) -> Array:
    points, weights = product_rule(0.5 + np.array([-1, 1]) / 12**0.5, np.full(2, 0.5), dim)
    return mapped(patches, points)[1] @ weights


def integrate(
    integrand: Integrand, patches: Array, owners: NDArray, dim: int, spread: float
) -> Array:
    """For each patch the integral, and the least and the greatest value that was met.

    `spread` is the range of the integrand as far as it is known.
    """
    # Simpson's rule has points on the rim, so a skin too thin for these patches still shows.
    points, weights = product_rule(np.array([0, 0.5, 1]), np.array([1, 4, 1]) / 6, dim)
    found, homes = np.zeros((3, len(patches))), np.arange(len(patches))
    found[1:] = [[np.inf], [-np.inf]]
    for halvings in range(_MOST_HALVINGS + 1):
        images, sizes = mapped(patches, points)
        values = np.broadcast_to(integrand.at(images, owners[homes, None]), sizes.shape)
        np.fmin.at(found[1], homes, np.fmin.reduce(values, axis=1))
        np.fmax.at(found[2], homes, np.fmax.reduce(values, axis=1))
        spread = max(spread, found[2].max() - found[1].min())
        parts, doubts = (
            np.nan_to_num(values * sizes) @ weights,
            integrand.variation(patches, owners[homes]),
        )
        total = abs(found[0]).sum() + abs(parts).sum()
        open_ = (doubts > STEEP * spread) & (
            doubts * (sizes @ weights) > 1e-4 * total / len(patches)
        )
        is_bent = abs(parts - values[:, len(points) // 2] * (sizes @ weights)) > 0.1 * abs(parts)
        open_ |= is_bent & (abs(parts) > 0.01 * total / len(patches))
        if 2 * open_.sum() > _MOST_PATCHES or halvings == _MOST_HALVINGS:
            open_[:] = False
        np.add.at(found[0], homes[~open_], parts[~open_])
        if not open_.any():
            break
        patches, homes = (
            _halved(integrand, patches[open_], owners[homes[open_]], dim),
            np.tile(homes[open_], 2),
        )
    return found


def _halved(integrand: Integrand, patches: Array, owners: NDArray, dim: int) -> Array:
    """Each across the direction that best confines the variation, or else across its longest."""
    halves, costs, numbers = [], [], np.arange(2**dim)
    for direction in range(dim):
        is_upper = ((numbers >> direction) & 1).astype(bool)[:, None]
        opposite = patches[:, numbers ^ (1 << direction)]
        middles = (patches + opposite) / 2
        halves.append([np.where(is_upper == side, middles, patches) for side in (True, False)])
        length = np.linalg.norm(patches - opposite, axis=2).max(axis=1)
        costs.append((sum(integrand.variation(half, owners) for half in halves[-1]), length))
    variations, lengths = np.array(costs).swapaxes(0, 1)
    is_good = variations <= np.where(
        variations.min(axis=0) < 0.7 * variations.max(axis=0), 1.1, 2
    ) * variations.min(axis=0)
    best = np.where(is_good, lengths, -1).argmax(axis=0)
    return np.concatenate(np.array(halves)[best, :, np.arange(len(patches))].swapaxes(0, 1))
