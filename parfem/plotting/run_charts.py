"""Pictures that show no field: the mesh, its partition, the monitors and the step sizes."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from numpy.typing import NDArray

from parfem.plotting.canvas import (
    add_colour_bar,
    draw_simplices,
    finite_range,
    frame_axes,
    lit,
    new_figure,
    new_panels,
    text,
    widened,
)
from parfem.plotting.field_views import AXES, Body, padded
from parfem.storage.monitor_table import Row

_MOST_OUTLINES = 60000  # beyond this, lines would only blacken the picture
_MOST_MARKERS = 60
_MONITORS_PER_PICTURE = 12


def mesh_picture(body: Body, by_rank: bool) -> Figure:
    """The cells, plain or in the colour of the rank that owns each."""
    sheet, ranks = body.outside, int(body.mesh.ranks.max()) + 1
    assert sheet.outlines is not None
    palette = np.resize(colormaps["Set3"](np.arange(12)), (ranks, 4))
    if not by_rank:
        palette[:] = (0.85, 0.9, 0.97, 1)
    colours, points, box = palette[body.mesh.ranks[sheet.cells]], sheet.points, body.box
    if body.gdim == 1:
        points, box = np.pad(points, [(0, 0), (0, 1)]), np.pad(box, [(0, 0), (0, 1)])
    box = padded(box) if body.tdim == 1 else box
    figure, (axes,) = new_panels(1, box)
    if body.tdim == 1:
        draw_simplices(axes, points[sheet.simplices], colours[sheet.simplices] * [0.8, 0.8, 0.8, 1])
        vertices = body.mesh.points[np.unique(body.mesh.cells[:, :2])]
        vertices = np.pad(vertices, [(0, 0), (0, box.shape[1] - body.gdim)])
        axes.plot(*vertices.T, "k.", markersize=min(5, 400 / len(vertices)), zorder=3)
    elif len(sheet.outlines) > _MOST_OUTLINES:
        draw_simplices(axes, points[sheet.simplices], colours[sheet.simplices])
    else:
        _draw_polygons(axes, points[sheet.outlines], colours[sheet.outlines[:, 0]])
    frame_axes(axes, box, list(AXES))
    axes.yaxis.set_visible(body.gdim > 1)
    title = f"{len(body.mesh.cells):,} {body.mesh.cell_type} cells"
    axes.set_title(f"{title} on {ranks} ranks" if by_rank else title)
    if by_rank:
        scale = ScalarMappable(Normalize(-0.5, ranks - 0.5), ListedColormap(palette))
        bar = add_colour_bar(figure, [axes], scale, "rank", box)
        bar.locator = MaxNLocator(8, integer=True)
    return figure


def _draw_polygons(axes: Any, polygons: NDArray, colours: NDArray) -> None:
    style: dict[str, Any] = {
        "edgecolors": "0.15",
        "linewidths": min(0.6, 18 / len(polygons) ** 0.5),
    }
    if polygons.shape[2] == 2:
        axes.add_collection(PolyCollection(list(polygons), facecolors=colours, **style))
        return
    spokes = polygons - polygons[:, :1]
    normals = np.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1)
    solid = Poly3DCollection(polygons, facecolors=lit(colours, normals), zorder=2, **style)
    axes.add_collection(solid, autolim=False)


def monitor_pictures(names: list[str], rows: list[Row]) -> list[Figure]:
    """Each monitor against time, on axes of its own."""
    figures = []
    for first in range(0, len(names), _MONITORS_PER_PICTURE):
        some = names[first : first + _MONITORS_PER_PICTURE]
        if len(rows) == 1:
            figures.append(_value_table(some, rows[0][1]))
            continue
        columns = math.ceil(len(some) / 4)
        down = math.ceil(len(some) / columns)
        figure = new_figure(3 + 4 * columns, 1.6 + 1.9 * down)
        for number, name in enumerate(some):
            axes = figure.add_subplot(down, columns, number + 1)
            times = np.array([t for t, values in rows if name in values])
            recorded = np.array([values[name] for _, values in rows if name in values])
            _draw_history(axes, times, recorded, text(name))
        figures.append(figure)
    return figures


def _value_table(names: list[str], values: dict[str, float]) -> Figure:
    """A steady result has no history to draw."""
    figure = new_figure(6, 0.4 * (len(names) + 1))
    axes = figure.add_subplot()
    axes.set_axis_off()
    cells = [[text(name), f"{values[name]:.8g}" if name in values else ""] for name in names]
    axes.table([["monitor", "value"], *cells], cellLoc="left", loc="center").scale(1, 1.6)
    return figure


def step_picture(times: NDArray, steps: NDArray, label: str) -> Figure:
    figure = new_figure(7, 3.6)
    axes = figure.add_subplot()
    _draw_history(axes, times, steps, label)
    if steps.max() > 30 * steps.min() > 0:
        axes.set(yscale="log", ylim=(steps.min() / 1.5, steps.max() * 1.5))
    else:
        axes.set_ylim(widened(0, 1.1 * steps.max()))
    return figure


def _draw_history(axes: Any, times: NDArray, values: NDArray, label: str) -> None:
    axes.plot(times, values, marker="." if len(times) <= _MOST_MARKERS else None)
    low, high = widened(*finite_range(values))
    margin = 0.06 * (high - low)
    axes.set(xlabel="t", ylabel=label, ylim=(low - margin, high + margin))
    axes.ticklabel_format(scilimits=(-3, 5))
    axes.grid(visible=True, alpha=0.3)
