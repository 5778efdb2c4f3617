"""Everything that `parfem mesh` tells of a file, as plain data."""

from dataclasses import asdict
from typing import Any

from parfem.mesh.measuring.measures import Measures
from parfem.mesh.measuring.quality import HISTOGRAM_EDGES, assess
from parfem.mesh.parts import Part
from parfem.mesh.read import MeshFile, unsplit_geometry

_SHORT_NAMES = {"quadrilateral": "quad", "tetrahedron": "tet", "hexahedron": "hex"}


def summarise(file: MeshFile) -> dict[str, Any]:
    """Sizes and measures of the file's own cells, and quality after any splitting. Collective."""
    mesh, facts = file.mesh, file.facts
    geometry = unsplit_geometry(file)
    measures = Measures(geometry)
    summary = {
        "tdim": mesh.tdim,
        "gdim": mesh.gdim,
        "cell_types": sorted(_SHORT_NAMES.get(shape, shape) for shape in facts.cells),
        "order": mesh.order,
        "cells": sum(facts.cells.values()),
        "vertices": facts.vertices,
        "measure": measures.measure,
        "boundary_measure": measures.boundary_measure,
        "bounds": mesh.bounds.tolist(),
        "regions": [],
        "boundaries": [],
        "lower_groups": [],
        "node_sets": [],
    }
    for part in (*mesh.parts, *facts.empty_parts):
        key, entry = _describe(part, measures, mesh.tdim)
        summary[key].append(entry)
    if facts.split:
        used = measures if geometry is mesh else Measures(mesh)
        summary["split"] = {
            "cell_type": _SHORT_NAMES.get(mesh.cell_type, mesh.cell_type),
            "cells": mesh.total_cells,
            "measure": used.measure,
            "boundary_measure": used.boundary_measure,
        }
    return summary | {"quality": _quality(file), "warnings": facts.warnings}


def _describe(part: Part, measures: Measures, tdim: int) -> tuple[str, dict[str, Any]]:
    unnamed = part.name == f"{part.kind.replace(' ', '-')}-{part.number}"
    entry: dict[str, Any] = {"id": part.number, "name": None if unnamed else part.name}
    facets = measures.of(part, tdim - 1)
    if part.kind == "region":
        return "regions", entry | {"measure": measures.of(part, tdim).measure}
    if part.kind == "boundary":
        entry["measure"] = facets.measure
        if facets.measure > facets.exterior_measure * (1 + 1e-12):
            entry["interior_measure"] = facets.measure - facets.exterior_measure
        return "boundaries", entry
    if part.kind == "node set":
        nodes = measures.of(part, 0).count
        return "node_sets", entry | {
            "nodes": nodes,
            "exterior_facet_measure": facets.exterior_measure,
        }
    dim = int(part.kind == "edge")
    extent = measures.of(part, dim)
    entry |= {"dim": dim, "entities": extent.count}
    return "lower_groups", entry | ({"measure": extent.measure} if dim else {})


def _quality(file: MeshFile) -> dict[str, Any]:
    quality = assess(file.mesh)
    found = {"shortest_edge": quality.shortest_edge, "longest_edge": quality.longest_edge}
    if file.mesh.tdim == 1:
        return found
    worst = [asdict(cell) for cell in quality.worst]
    numbers = file.element_numbers([cell.pop("cell_id") for cell in worst])
    return found | {
        "smallest_angle": quality.worst[0].smallest_angle,
        "largest_aspect_ratio": quality.largest_aspect_ratio,
        "histogram": {"angles": list(HISTOGRAM_EDGES), "cells": quality.histogram},
        "worst": [{"element": n} | cell for n, cell in zip(numbers, worst, strict=True)],
    }
