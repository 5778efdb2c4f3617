"""Meshes to refine, and the checks that every refined mesh must pass."""

from dataclasses import replace

import numpy as np

from parfem.mesh.distribute import distribute
from parfem.mesh.generating.grid import grid_mesh
from parfem.mesh.mesh import Mesh
from parfem.mesh.parts import Part
from parfem.mesh.polytopes import node_points
from parfem.mesh.reference import DIMENSIONS, entity_corners, shape_functions
from parfem.mesh.topology import find_exterior
from parfem.parallel.directory import Directory

CELL_TYPES = list(DIMENSIONS)


def bent(x):
    """A quadratic map of the unit cube, which cells of order 2 hold exactly."""
    return x + 0.15 * np.roll(x, 1, axis=-1) ** 2


def lifted(x):
    return np.concatenate([x, (x**2).sum(axis=-1, keepdims=True)], axis=-1)


def mapped_grid(comm, cell_type, order=1, shape=bent, cells=2):
    piece = grid_mesh([cells] * DIMENSIONS[cell_type], cell_type=cell_type, comm=comm).owned_piece()
    weights = shape_functions(cell_type, 1, node_points(cell_type, order))[0]
    points = weights @ piece.nodes[piece.cell_nodes]
    vertices = np.full(points.shape[:2], -1)
    vertices[:, : weights.shape[1]] = piece.cell_vertices()
    piece = replace(
        piece,
        order=order,
        nodes=shape(points.reshape(-1, piece.tdim)),
        node_vertices=vertices.ravel(),
        cell_nodes=np.arange(vertices.size, dtype=np.int32).reshape(vertices.shape),
    )
    return Mesh(comm, piece)


def notched(comm, dim, cells=2, cell_type=None):
    """(-1, 1)^dim without the part where x > 0 and y < 0. Its boundary is "all"."""
    piece = grid_mesh([2 * cells] * dim, -1, 1, cell_type, comm=comm).owned_piece()
    x = piece.nodes[piece.corner_nodes].mean(axis=1)
    piece = piece.take(np.flatnonzero((x[:, 0] < 0) | (x[:, 1] > 0)))
    piece = replace(piece, cell_ids=Directory(comm, piece.cell_ids[:, None]).numbers)
    return distribute(comm, find_exterior(comm, piece))


def with_axis_named(mesh):
    """The mesh with its edges on the x axis as "axis", and the origin as "origin"."""
    piece = mesh.owned_piece()
    x = piece.nodes[piece.corner_nodes]
    on_axis = (x[:, :, 1:] == 0).all(axis=2)[:, entity_corners(mesh.cell_type, 1)].all(axis=2)
    labels = {0: 21 * (x == 0).all(axis=2).astype("i4"), 1: 20 * on_axis.astype("i4")}
    parts = (Part("axis", "edge", None, (20,)), Part("origin", "point", None, (21,)))
    piece = replace(piece, labels={**piece.labels, **labels}, parts=piece.parts + parts)
    return Mesh(mesh.comm, piece)


def centres(mesh):
    return mesh.piece.nodes[mesh.piece.corner_nodes[: mesh.owned_cells]].mean(axis=1)


def whole(mesh):
    """All that defines the mesh, as arrays in the order of the cell ids."""
    piece = mesh.owned_piece()
    arrays = [piece.cell_ids, piece.cell_vertices(), piece.nodes[piece.cell_nodes], piece.exterior]
    arrays += [piece.labels[dim] for dim in sorted(piece.labels)]
    arrays = [np.concatenate(mesh.comm.allgather(array)) for array in arrays]
    return [array[np.argsort(arrays[0])] for array in arrays]


def assert_same(mesh, other):
    for first, second in zip(whole(mesh), whole(other), strict=True):
        np.testing.assert_array_equal(first, second)


def assert_sound(mesh, periodic=False):
    """No hanging nodes, no gaps among the ids, and one place for each vertex."""
    ids, vertices, nodes, exterior, *_ = whole(mesh)
    np.testing.assert_array_equal(ids, np.arange(mesh.total_cells))
    facets = np.sort(vertices[:, entity_corners(mesh.cell_type, mesh.tdim - 1)], axis=2)
    rows = facets.reshape(exterior.size, -1)
    _, index, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    np.testing.assert_array_equal(counts[index.ravel()], 2 - exterior.ravel())
    if not periodic:
        corners = nodes[:, : vertices.shape[1]]
        places = np.zeros((vertices.max() + 1, mesh.gdim))
        places[vertices] = corners
        np.testing.assert_allclose(places[vertices], corners, atol=1e-14)
        assert len(np.unique(places[np.unique(vertices)].round(11), axis=0)) == len(
            np.unique(vertices)
        )
