"""Axes, colour scales and shaded triangles for matplotlib, with no screen."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import proj3d
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from numpy.typing import NDArray

NOT_FINITE = "magenta"
DARKEST = 0.68  # the share of its colour that a surface keeps in the shade
_LEAST_MINORITY = 0.05  # a smaller share of the other sign is an undershoot, not signed data
_MOST_STRETCH = 25  # a domain more slender than this is not drawn to scale
_SLENDER = 0.3  # a lower view has no room for a colour bar at its side
_HUGE = 1e300  # matplotlib's ticks overflow beyond it


def text(words: str) -> str:
    """A user's words, which matplotlib must not take for mathematics."""
    return words.replace("$", r"\$")


def drawable(values: NDArray) -> NDArray:
    return np.ma.masked_where(~(np.abs(values) < _HUGE), values)


def finite_range(values: NDArray) -> tuple[float, float]:
    finite = values[np.abs(values) < _HUGE]
    return float(finite.min(initial=np.inf)), float(finite.max(initial=-np.inf))


def widened(low: float, high: float) -> tuple[float, float]:
    """A range of some width, even for a constant with round-off on it."""
    if low > high:
        return 0.0, 1.0
    size = max(abs(low), abs(high))
    if high - low > max(1e-8 * size, 1 / _HUGE):
        return low, high
    return (low - 0.05 * size, high + 0.05 * size) if size > 1 / _HUGE else (0.0, 1.0)


def colour_scale(low: float, high: float) -> ScalarMappable:
    """Blue and red about zero for data of both signs; otherwise from dark to light."""
    low, high = widened(low, high)
    reach, name = max(-low, high), "viridis"
    if min(-low, high) > _LEAST_MINORITY * reach:
        low, high, name = -reach, reach, "coolwarm"
    return ScalarMappable(Normalize(low, high), colormaps[name].with_extremes(bad=NOT_FINITE))


def new_figure(width: float, height: float) -> Figure:
    layout = ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.08, compress=True)
    figure = Figure((width, height), dpi=110, layout=layout)
    FigureCanvasAgg(figure)
    return figure


def new_panels(count: int, box: NDArray, columns: int | None = None) -> tuple[Figure, list[Any]]:
    """Axes for `count` views of what lies between the corners in `box`."""
    solid, aspect = box.shape[1] == 3, _aspect(box)
    slender = aspect < _SLENDER
    columns = 1 if slender else columns or min(count, 2 if count == 4 or aspect < 0.6 else 3)
    rows = math.ceil(count / columns)
    width = (7.5 if aspect < 0.6 else 5.5) if columns == 1 else 4.4
    beside, below = (0.8, 1.7) if slender and count == 1 else (1.6 + 0.8 * (columns - 1), 0.9)
    figure = new_figure(columns * width + beside, rows * (width * aspect + below) + 0.2)
    options = {"projection": "3d", "computed_zorder": False} if solid else {}
    return figure, [figure.add_subplot(rows, columns, k + 1, **options) for k in range(count)]


def _aspect(box: NDArray) -> float:
    """The height of a view of the box, over its width."""
    extents = np.ptp(box, axis=0)
    if len(extents) == 3:
        return 0.85
    return min(extents[1] / extents[0], 1.4) if _to_scale(extents) else 0.5


def _to_scale(extents: NDArray) -> bool:
    return bool(extents.max() <= _MOST_STRETCH * extents.min())


def frame_axes(axes: Any, box: NDArray, labels: list[str], sides: NDArray | None = None) -> None:
    """Label the axes and fit them to the box: to scale, unless it has `sides` of its own."""
    extents = np.ptp(box, axis=0)
    if len(extents) == 2:
        axes.set(xlim=widened(*box[:, 0]), ylim=widened(*box[:, 1]))
        axes.set(xlabel=labels[0], ylabel=labels[1])
        axes.set_aspect("equal" if _to_scale(extents) else "auto")
        axes.ticklabel_format(scilimits=(-3, 5))
        return
    if sides is None:
        sides = 1.08 * np.maximum(extents, extents.max() / 3)
        box = box.mean(axis=0) + [[-0.5], [0.5]] * sides
    axes.set(xlim=box[:, 0], ylim=box[:, 1], zlim=box[:, 2])
    axes.set_proj_type("ortho")
    axes.view_init(elev=25, azim=-55)
    axes.set_box_aspect(sides / sides.max(), zoom=0.85)
    for axis, label, side in zip((axes.xaxis, axes.yaxis, axes.zaxis), labels, sides, strict=True):
        axis.set_major_locator(MaxNLocator(2 + round(3 * side / sides.max()), steps=[1, 2, 5, 10]))
        axis.set_label_text(label)
        axis.labelpad = 4 + 14 * (side / sides.mean() > 1.5)
    axes.tick_params(labelsize=8)
    axes.ticklabel_format(scilimits=(-2, 5))


def add_colour_bar(
    figure: Figure, panels: list[Any], scale: ScalarMappable, label: str, box: NDArray
) -> Any:
    options: dict[str, Any] = {"aspect": 20 * len(panels) ** 0.5}
    if box.shape[1] == 3:
        options |= {"shrink": 0.6, "pad": 0.08}
    elif _aspect(box) < _SLENDER and panels[0].get_gridspec().nrows == 1:
        options = {"location": "bottom", "shrink": 0.6, "aspect": 30, "fraction": 0.3}
    elif _aspect(box) < _SLENDER and len(panels) == 1:
        options, label = {"aspect": 5}, ""
    bar = figure.colorbar(scale, ax=panels, label=text(label), **options)
    bar.ax.ticklabel_format(scilimits=(-2, 5), axis="x" if "location" in options else "y")
    return bar


def draw_simplices(axes: Any, corners: NDArray, colours: NDArray) -> None:
    """Segments or triangles as [simplex][corner][axis], with a colour at each corner."""
    whole = (np.abs(corners) < _HUGE).all(axis=(1, 2))
    corners, colours = corners[whole], colours[whole]
    if corners.shape[1] == 3:
        axes.add_artist(_Triangles(corners, colours))
    else:
        draw_lines(axes, corners, colors=colours.mean(axis=1), linewidths=3, capstyle="round")


def draw_lines(axes: Any, lines: NDArray, **style: Any) -> None:
    kind = Line3DCollection if lines.shape[2] == 3 else LineCollection
    axes.add_collection(kind(list(lines), clip_on=False, **style), autolim=False)


def lit(colours: NDArray, normals: NDArray) -> NDArray:
    """Colours dimmed a little where the surface faces away from the light, to show its shape."""
    light = np.array([0.25, -0.55, 0.8])
    lengths = np.linalg.norm(normals, axis=-1) * np.linalg.norm(light)
    facing = np.abs(normals @ light) / np.where(lengths > 0, lengths, 1)
    shaded = colours.copy()
    shaded[..., :3] *= (DARKEST + (1 - DARKEST) * facing).reshape(-1, *[1] * (colours.ndim - 1))
    return shaded


class _Triangles(Artist):
    """Smoothly coloured triangles, drawn far to near in 3D; mplot3d's own are flat and slow."""

    def __init__(self, corners: NDArray, colours: NDArray) -> None:
        super().__init__()
        self._corners, self._colours = corners, colours
        self.set(zorder=1.6, in_layout=False)

    def draw(self, renderer: Any) -> None:
        axes: Any = self.axes
        corners, colours = self._corners, self._colours
        if corners.shape[2] == 3:
            spans = np.ptp([axes.get_xlim(), axes.get_ylim(), axes.get_zlim()], axis=1)
            sides = (corners[:, 1:] - corners[:, :1]) / spans * axes.get_box_aspect()
            colours = lit(colours, np.cross(sides[:, 0], sides[:, 1]))
            seen = np.transpose(proj3d.proj_transform(*corners.reshape(-1, 3).T, axes.M))
            seen = seen.reshape(-1, 3, 3)
            order = np.argsort(-seen[..., 2].mean(axis=1))
            corners, colours = seen[order, :, :2], colours[order]
        context = renderer.new_gc()
        renderer.draw_gouraud_triangles(context, corners, colours, axes.transData.frozen())
        context.restore()
