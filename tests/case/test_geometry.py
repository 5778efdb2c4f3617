import numpy as np
import pytest

from case_models import case_of
from parfem.case import size
from parfem.case.geometry import build_mesh
from parfem.parallel.errors import InputError


def count(mesh, dim, name, kind):
    return mesh.comm.allreduce(int(mesh.select(dim, [name], [kind])[: mesh.owned_cells].sum()))


@pytest.mark.parallel
@pytest.mark.parametrize("scale", [1e-9, 1.1, 1e6])
def test_a_grid_is_scaled_and_refined_before_its_parts_are_named(scale):
    case = case_of(
        {"define": {"s": scale, "L": 0.3}},
        {"mesh": {"shape": "rectangle", "lower": [-0.1, 0], "upper": ["L", 1], "cells": [2, 3]}},
        {"mesh.scale": "s", "mesh.refine": 1, "mesh.periodic": "y"},
        {"mesh.boundaries.end": "x == (0.1 + 0.2)*s and y < s/2", "mesh.regions.core": "x > 0"},
    )
    mesh = build_mesh(case)
    assert mesh.bounds / scale == pytest.approx(np.array([[-0.1, 0], [0.3, 1]]))
    assert (mesh.total_cells, count(mesh, 2, "core", "region")) == (48, 36)
    assert (count(mesh, 1, "end", "boundary"), count(mesh, 1, "all", "boundary")) == (3, 12)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"mesh.shape": "box", "mesh.cells": 100_000}, "about 6e+15 cells and 1e+15 unknowns need"),
        ({"mesh.refine": 30}, "about 3.69e+19 cells"),
        ({"mesh.refine": 10**15}, "GB of memory"),
        ({"mesh.shape": "box", "mesh.cells": 1e250}, "GB of memory"),
        ({"mesh": {"shape": "ball", "size": 1e-5}}, "GB of memory"),
        ({"mesh.shape": "box", "fields.u.degree": 20}, "lower the degree"),
        ({"mesh.cell": "hexahedron"}, "mesh: cell type"),
        ({"mesh.upper": [1, 0]}, "mesh: upper"),
        ({"mesh.regions.a": "x > 2"}, "mesh.regions.a: the condition"),
        ({"mesh.regions.a": "x + 2"}, "mesh.regions.a: a condition is needed"),
        ({"mesh.boundaries.a": "z < u"}, "can use only x, y and constants"),
    ],
)
def test_refusals(overrides, message):
    with pytest.raises(InputError, match=r"poisson\.toml") as caught:
        build_mesh(case_of(overrides))
    assert message in str(caught.value)


@pytest.mark.parallel
def test_a_disc_is_scaled_and_refined():
    disc = {"mesh": {"shape": "disc", "radius": 2, "size": 1, "scale": 3}}
    coarse, fine = (build_mesh(case_of(disc, {"mesh.refine": level})) for level in (0, 1))
    assert fine.total_cells == 4 * coarse.total_cells
    assert np.abs(fine.bounds) == pytest.approx(6, rel=0.02)


def test_more_unknowns_than_petsc_can_number(monkeypatch):
    monkeypatch.setattr(size, "total_memory", lambda comm: 1e99)
    with pytest.raises(InputError, match="64-bit-indices"):
        build_mesh(case_of({"mesh.refine": 31}))
