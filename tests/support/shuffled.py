"""Meshes made as awkward as a file could make them."""

import itertools
from dataclasses import replace

import numpy as np

from parfem.mesh.generating.grid import grid_mesh
from parfem.mesh.mesh import Mesh
from parfem.mesh.orientation import permute_corners
from parfem.mesh.reference import DIMENSIONS, corner_points, is_simplex

CELL_TYPES = list(DIMENSIONS)


def unit_mesh(cell_type, cells, comm):
    return grid_mesh([cells] * DIMENSIONS[cell_type], cell_type=cell_type, comm=comm)


def symmetries(cell_type):
    corners = corner_points(cell_type).astype(int)
    dim = corners.shape[1]
    if is_simplex(cell_type):
        return np.array(list(itertools.permutations(range(dim + 1))))
    return np.array(
        [
            (corners[:, axes] ^ flips) @ 2 ** np.arange(dim)
            for axes in itertools.permutations(range(dim))
            for flips in itertools.product((0, 1), repeat=dim)
        ]
    )


def shuffled(mesh, seed=1):
    """The same mesh with random vertex numbers, corner orders and owners."""
    comm, piece = mesh.comm, mesh.owned_piece()
    random = np.random.default_rng(seed)
    numbers = random.permutation(comm.allreduce(piece.node_vertices.max(initial=0), op=max) + 1)
    turns = symmetries(mesh.cell_type)
    corners = turns[random.integers(len(turns), size=mesh.total_cells)]
    owners = random.integers(comm.size, size=mesh.total_cells)
    piece = replace(piece, node_vertices=numbers[piece.node_vertices])
    piece = permute_corners(piece, corners[piece.cell_ids])
    return Mesh(comm, piece.send(comm, np.arange(len(piece)), owners[piece.cell_ids])[0])
