"""What both file formats say of a frame."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

from parfem.storage.blocks import Rows
from parfem.storage.series.grid import Grid

_ESCAPES = {ord(character): f"&#{ord(character)};" for character in '&<>"\n\r\t'}


@dataclass(frozen=True)
class Attribute:
    """A scalar, vector or tensor on a grid's points or cells. `shape` is that before padding."""

    shape: tuple[int, ...]
    cellwise: bool
    rows: Rows

    @property
    def kind(self) -> str:
        return ["Scalar", "Vector", "Tensor"][len(self.shape)]


def quoted(text: str) -> str:
    """Any text as the value of an XML attribute, on one line."""
    return f'"{text.translate(_ESCAPES)}"'


def description(grid: Grid, fields: Mapping[str, Attribute]) -> str:
    """What padding and splitting hide from a reader, as the value of an XML attribute."""
    mesh = grid.mesh
    shapes = {name: field.shape for name, field in fields.items()}
    facts = {"cell": mesh.cell_type, "gdim": mesh.gdim, "degree": grid.degree, "shapes": shapes}
    return quoted(json.dumps(facts))
