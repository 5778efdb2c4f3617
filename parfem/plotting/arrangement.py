"""Arrange scenes into pictures and films."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from PIL import Image

from parfem.plotting.canvas import DARKEST, NOT_FINITE, add_colour_bar, new_panels, text
from parfem.plotting.field_views import Curve, Scene
from parfem.storage.series.reader import StoredFrame

Stamp = Callable[[StoredFrame], str]  # the words for a frame's time
_MILLISECONDS_PER_FRAME = 100


def _title(*parts: str) -> str:
    return text(", ".join(filter(None, parts)))


def _draw(scene: Scene, axes: Any, frame: StoredFrame, stamp: Stamp) -> None:
    scene.draw(axes, frame)
    axes.set_title(_title(scene.quantity.label, scene.caption, stamp(frame)))


def side_by_side(scenes: list[Scene], frame: StoredFrame, stamp: Stamp) -> Figure:
    """One frame in one or more scenes, each to its own scale."""
    shape = scenes[0].quantity.shape if len(scenes) > 1 else ()
    figure, panels = new_panels(len(scenes), scenes[0].box, shape[1] if len(shape) == 2 else None)
    for scene, axes in zip(scenes, panels, strict=True):
        _draw(scene, axes, frame, stamp)
        if scene.scale:
            add_colour_bar(figure, [axes], scene.scale, scene.quantity.label, scene.box)
    return figure


def history(scene: Scene, frames: list[StoredFrame], stamp: Stamp) -> Figure:
    """Several frames to one scale: curves on the same axes, other scenes on a panel each."""
    if isinstance(scene, Curve):
        figure, (axes,) = new_panels(1, scene.box)
        colours = colormaps["viridis"](np.linspace(0.9, 0, len(frames)))
        for frame, colour in zip(frames, colours, strict=True):
            scene.draw(axes, frame, color=colour, label=stamp(frame))
        figure.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        return figure
    figure, panels = new_panels(len(frames), scene.box)
    for frame, axes in zip(frames, panels, strict=True):
        _draw(scene, axes, frame, stamp)
    assert scene.scale is not None
    add_colour_bar(figure, panels, scene.scale, scene.quantity.label, scene.box)
    return figure


def as_png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", bbox_inches="tight", pad_inches=0.2)
    return content.getvalue()


def _palette(scene: Scene) -> Image.Image:
    """The 256 colours of a film: those of the scale, shaded too for a solid, and greys."""
    if scene.scale is None:
        colours = np.linspace(to_rgb("C0"), (1, 1, 1), 8)
    else:
        shades = np.linspace(DARKEST, 1, 4) if scene.box.shape[1] == 3 else np.ones(1)
        ramp = scene.scale.get_cmap()(np.linspace(0, 1, 236 // len(shades)))[:, :3]
        colours = np.concatenate(shades[:, None, None] * ramp)
    greys = np.linspace((1, 1, 1), (0, 0, 0), 19)
    table = np.round(255 * np.concatenate([greys, colours, [to_rgb(NOT_FINITE)]]))
    palette = Image.new("P", (1, 1))
    palette.putpalette(table.astype(np.uint8).tobytes())
    return palette


def film(scene: Scene, frames: list[StoredFrame], stamp: Stamp) -> bytes:
    """A GIF in which only the field and the time change."""
    figure = side_by_side([scene], frames[-1], stamp)
    figure.set_dpi(80)
    canvas: Any = figure.canvas
    axes = figure.axes[0]

    canvas.draw()  # settles the layout
    figure.set_layout_engine("none")
    images, palette = [], _palette(scene)
    dither = Image.Dither.FLOYDSTEINBERG if axes.name == "3d" else Image.Dither.NONE
    for frame in frames:
        for artist in [*axes.artists, *axes.collections, *axes.lines]:
            artist.remove()
        axes.set_prop_cycle(None)
        _draw(scene, axes, frame, stamp)
        canvas.draw()
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        images.append(image.quantize(palette=palette, dither=dither))
    content = io.BytesIO()
    options = {"duration": _MILLISECONDS_PER_FRAME, "loop": 0, "optimize": False}
    images[0].save(content, "GIF", save_all=True, append_images=images[1:], **options)
    return content.getvalue()
