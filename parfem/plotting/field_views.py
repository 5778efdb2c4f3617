"""The views that a picture can give of one quantity in one frame."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from numpy.typing import NDArray

from parfem.mesh.reference import DIMENSIONS
from parfem.parallel.errors import InputError
from parfem.plotting import surfaces
from parfem.plotting.canvas import (
    colour_scale,
    draw_lines,
    draw_simplices,
    drawable,
    finite_range,
    frame_axes,
    text,
    widened,
)
from parfem.storage.series.reader import StoredFrame, StoredMesh

AXES = "xyz"
_ARROWS_ACROSS = 22
_ROUND_OFF = 1e-11
_DEFORMATION = 0.1  # of the body's size


@dataclass(frozen=True)
class Quantity:
    """A scalar field, a component of another, or without `index` its magnitude."""

    field: str
    shape: tuple[int, ...]
    index: tuple[int, ...] | None

    @property
    def label(self) -> str:
        if self.index is None:
            return f"|{self.field}|"
        return self.field + (f"[{', '.join(map(str, self.index))}]" if self.index else "")

    def of(self, values: NDArray) -> NDArray[np.float64]:
        if self.index is not None:
            return values[:, *self.index]
        return np.hypot.reduce(values.reshape(len(values), -1), axis=1, initial=0)


class Body:
    """A mesh, and what has been derived from it for drawing."""

    def __init__(self, mesh: StoredMesh, plane: tuple[int, float] | None) -> None:
        self.mesh, self._plane = mesh, plane
        self.tdim, self.gdim = DIMENSIONS[mesh.cell_type], mesh.points.shape[1]

    @cached_property
    def outside(self) -> surfaces.Sheet:
        return surfaces.outside(self.mesh)

    @cached_property
    def border(self) -> surfaces.Sheet:
        return surfaces.border(self.mesh)

    @cached_property
    def box(self) -> NDArray[np.float64]:
        return np.array([self.outside.points.min(axis=0), self.outside.points.max(axis=0)])

    @cached_property
    def plane(self) -> tuple[int, float]:
        return self._plane or surfaces.middle_plane(self.mesh)

    @cached_property
    def slice(self) -> surfaces.Sheet:
        axis, place = self.plane
        if sheet := surfaces.cut(self.mesh, axis, place):
            return sheet
        low, high = finite_range(self.mesh.points[:, axis])
        raise InputError(
            f"--slice {AXES[axis]}={place:g} meets no cell; "
            f"the mesh has {AXES[axis]} from {low:g} to {high:g}"
        )


class Bodies:
    """Gives each frame its Body, made anew only when the mesh changes."""

    def __init__(self, plane: tuple[int, float] | None) -> None:
        self._plane, self._key = plane, None

    def of(self, frame: StoredFrame) -> Body:
        key: Any = frame.mesh_key()
        if key != self._key:
            self._body, self._key = Body(frame.mesh(), self._plane), key
        return self._body


class Scene:
    """A colour map on the cells or the outer surface, to one scale for all of `frames`."""

    def __init__(self, bodies: Bodies, quantity: Quantity, frames: list[StoredFrame]) -> None:
        self.bodies, self.quantity = bodies, quantity
        low, high, size = np.inf, -np.inf, 0.0
        for frame in frames:
            values = frame.field(quantity.field)[1]
            least, most = finite_range(quantity.of(values))
            low, high, size = (
                min(low, least),
                max(high, most),
                max(size, finite_range(abs(values))[1]),
            )
        # A component that is round-off beside the others must not look like a pattern.
        self.range = (-size, size) if max(-low, high) < _ROUND_OFF * size else (low, high)
        self.scale: ScalarMappable | None = colour_scale(*self.range)
        self.box, self.caption = bodies.of(frames[-1]).box, ""
        self._fit(frames)

    def _fit(self, frames: list[StoredFrame]) -> None:
        """Settle what else is to stay the same from frame to frame."""

    def _values(self, sheet: surfaces.Sheet, frame: StoredFrame) -> NDArray[np.float64]:
        return sheet.sample(*frame.field(self.quantity.field))

    def _paint(self, axes: Any, sheet: surfaces.Sheet, points: NDArray, values: NDArray) -> None:
        assert self.scale is not None
        colours = self.scale.to_rgba(drawable(self.quantity.of(values)))
        draw_simplices(axes, points[sheet.simplices], np.asarray(colours)[sheet.simplices])

    def draw(self, axes: Any, frame: StoredFrame) -> None:
        body = self.bodies.of(frame)
        values = self._values(body.outside, frame)
        self._paint(axes, body.outside, body.outside.points, values)
        if body.gdim == body.tdim == 2 and self.quantity.index is None and values.ndim == 2:
            self._draw_arrows(axes, body.outside.points, values)
        frame_axes(axes, padded(self.box) if body.tdim == 1 else self.box, list(AXES))

    def _draw_arrows(self, axes: Any, points: NDArray, vectors: NDArray) -> None:
        extents = np.ptp(self.box, axis=0)
        counts = np.maximum(np.round(_ARROWS_ACROSS * extents / extents.max()), 3)
        places = (points - self.box[0]) / extents * counts
        squares = np.clip(places.astype(int), 0, counts.astype(int) - 1)
        order = np.argsort(np.abs(places - squares - 0.5).sum(axis=1))
        chosen = order[np.unique(squares[order] @ [1, _ARROWS_ACROSS], return_index=True)[1]]
        chosen = chosen[np.abs(places - squares - 0.5)[chosen].max(axis=1) < 0.4]
        if self.range[1] > 0:
            arrows = vectors[chosen] / self.range[1] * extents.max() / _ARROWS_ACROSS
            style = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "middle"}
            axes.quiver(*points[chosen].T, *arrows.T, color="white", width=0.003, zorder=2, **style)


def padded(box: NDArray) -> NDArray[np.float64]:
    return box + np.array([[-0.04], [0.04]]) * np.ptp(box, axis=0).max()


class Curve(Scene):
    """The value against x."""

    def _fit(self, frames: list[StoredFrame]) -> None:
        self.scale, self.box = None, np.array([[0, 0], [1, 0.6]])

    def draw(self, axes: Any, frame: StoredFrame, **style: Any) -> None:
        sheet = self.bodies.of(frame).outside
        ends = np.stack([sheet.points[:, 0], self.quantity.of(self._values(sheet, frame))], axis=1)
        segments = np.pad(ends[sheet.simplices], [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
        axes.plot(*segments.reshape(-1, 2).T, solid_capstyle="round", **style)
        low, high = widened(*self.range)
        axes.set(xlabel="x", ylabel=text(self.quantity.label), xlim=finite_range(ends[:, 0]))
        axes.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))
        axes.grid(visible=True, alpha=0.3)


class Warped(Scene):
    """A plane domain lifted to the height of its value."""

    def _fit(self, frames: list[StoredFrame]) -> None:
        self.box = np.column_stack([self.box, widened(*self.range)])

    def draw(self, axes: Any, frame: StoredFrame) -> None:
        sheet = self.bodies.of(frame).outside
        values = self._values(sheet, frame)
        self._paint(axes, sheet, np.column_stack([sheet.points, self.quantity.of(values)]), values)
        extents = np.ptp(self.box[:, :2], axis=0)
        sides = np.maximum(extents / extents.max(), 0.35)
        labels = ["x", "y", text(self.quantity.label)]
        frame_axes(axes, self.box, labels, np.append(sides, 0.6 * np.sqrt(sides.min())))


class Slice(Scene):
    """A plane through a solid."""

    def _fit(self, frames: list[StoredFrame]) -> None:
        axis, place = self.bodies.of(frames[-1]).plane
        self._kept = [other for other in range(3) if other != axis]
        self.box, self.caption = self.box[:, self._kept], f"{AXES[axis]} = {place:.4g}"

    def draw(self, axes: Any, frame: StoredFrame) -> None:
        sheet = self.bodies.of(frame).slice
        self._paint(axes, sheet, sheet.points[:, self._kept], self._values(sheet, frame))
        frame_axes(axes, self.box, [AXES[axis] for axis in self._kept])


class Deformed(Scene):
    """The body moved by a displacement, which is magnified if it would not show."""

    def _fit(self, frames: list[StoredFrame]) -> None:
        wanted = _DEFORMATION * np.ptp(self.box, axis=0).max()
        self._factor = 1.0
        if 1e-200 < self.range[1] < wanted / 2:
            power = 10 ** np.floor(np.log10(wanted / self.range[1]))
            self._factor = power * max(
                k for k in (1, 2, 5) if k == 1 or k * power * self.range[1] <= wanted
            )
        self.caption = (
            "deformed to scale" if self._factor == 1 else f"deformation × {self._factor:g}"
        )
        for frame in frames:
            sheet = self.bodies.of(frame).outside
            moved = sheet.points + self._factor * self._values(sheet, frame)
            both = np.concatenate([self.box, moved])
            self.box = np.transpose([finite_range(along) for along in both.T])
        self.box = padded(self.box)

    def draw(self, axes: Any, frame: StoredFrame) -> None:
        body = self.bodies.of(frame)
        sheet, values = body.outside, self._values(body.outside, frame)
        if body.tdim == 3:
            grey = np.broadcast_to([0.9, 0.9, 0.9, 1.0], (*sheet.simplices.shape, 4))
            draw_simplices(axes, sheet.points[sheet.simplices], grey)
        else:
            rest = body.border if body.tdim == 2 else sheet
            draw_lines(axes, rest.points[rest.simplices], colors="0.45", linewidths=0.8)
        self._paint(axes, sheet, sheet.points + self._factor * values, values)
        frame_axes(axes, self.box, list(AXES))
