"""Partitions, ghosts and identities."""

import numpy as np
import pytest
from mpi4py import MPI

import parfem
from parfem.fem.nodes import lagrange_nodes
from parfem.mesh.distribute import distribute
from parfem.mesh.partition import curve_partition, partition
from parfem.mesh.topology import find_exterior
from shuffled import CELL_TYPES, shuffled, unit_mesh

pytestmark = pytest.mark.parallel


def gathered(comm, array):
    return np.concatenate(comm.allgather(array))


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_ghosts_are_the_cells_around_the_owned_ones(cell_type, comm):
    mesh = shuffled(unit_mesh(cell_type, 3, comm))
    piece, owned = mesh.piece, mesh.owned_cells
    ids, vertices = (gathered(comm, a[:owned]) for a in (piece.cell_ids, piece.cell_vertices()))
    assert sorted(ids) == list(range(mesh.total_cells))
    touching = ids[np.isin(vertices, piece.cell_vertices()[:owned]).any(axis=1)]
    assert sorted(piece.cell_ids[: mesh.assembled_cells]) == sorted(touching)
    assert len(set(piece.cell_ids)) == len(piece)
    own = mesh.owned_piece()
    assert (find_exterior(comm, own).exterior == own.exterior).all()


@pytest.mark.parametrize("method", [partition, curve_partition])
def test_partitions_are_balanced_and_compact(method, comm):
    piece = shuffled(unit_mesh("triangle", 24, comm)).owned_piece()
    mesh = parfem.Mesh(comm, piece.send(comm, np.arange(len(piece)), method(comm, piece))[0])
    assert mesh.owned_cells == pytest.approx(1152 / comm.size, rel=0.06)
    assert mesh.assembled_cells - mesh.owned_cells < 0.5 * mesh.owned_cells


@pytest.mark.parametrize("cell_type", ["triangle", "hexahedron"])
def test_node_identities_do_not_depend_on_the_partition(cell_type, comm):
    grid, tables = unit_mesh(cell_type, 4, comm), []
    for mesh in (unit_mesh(cell_type, 4, MPI.COMM_SELF), distribute(comm, grid.owned_piece())):
        nodes = lagrange_nodes(mesh, 3, False)
        order = np.argsort(gathered(mesh.comm, nodes.identities()))
        tables.append(gathered(mesh.comm, nodes.coordinates())[order])
    assert len(tables[0]) == 13**grid.tdim
    assert tables[1] == pytest.approx(tables[0], abs=1e-15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cells": [0, 2]}, "positive"),
        ({"cells": [2, 2], "cell_type": "hexahedron"}, "'triangle' or 'quadrilateral'"),
        ({"cells": [2, 2], "upper": [1, 0]}, "must lie above"),
        ({"cells": [2, 2], "periodic": ["x"]}, "at least 3"),
    ],
)
def test_impossible_grids_are_refused(arguments, message):
    with pytest.raises(parfem.InputError, match=message):
        parfem.grid_mesh(**arguments)
