"""Print as JSON how near one core's products without a matrix come to the machine's limits.

The bytes counted are those that must move at least once, and the operations only those that find
the gradient and integrate it. So both shares are low estimates.
"""

import json
from functools import partial

import numpy as np
import ufl
from assembly import best_time

import parfem

# The cell, the cells along each edge of the cube, the degree, and the components.
SPACES = {
    "Q2 hexahedra": ("hexahedron", 48, 2, 1),
    "Q4 hexahedra": ("hexahedron", 24, 4, 1),
    "P2 tetrahedra": ("tetrahedron", 32, 2, 1),
    "P2 elasticity": ("tetrahedron", 28, 2, 3),
}


def operations(cell: str, degree: int) -> int:
    """For one component in one cell: four points, or twelve sweeps split into even and odd."""
    return 2 * 2 * 3 * 10 * 4 if cell == "tetrahedron" else 12 * (degree + 1) ** 4


def blas_rate(kind: type) -> float:
    matrix = np.ones((1000, 1000), dtype=kind)
    return 2e9 / best_time(lambda: matrix @ matrix)


def main() -> None:
    parfem.grid_mesh([1])
    from parfem.linear.matrix_free.action import FormAction
    from parfem.linear.matrix_free.quick import QuickProduct

    x, y = (np.ones(60_000_000) for _ in range(2))
    stream, report = 3 * x.nbytes / best_time(lambda: np.add(x, y, out=x)), {}
    rates = {8: blas_rate(np.float64), 4: blas_rate(np.float32)}
    for name, (cell, count, degree, components) in SPACES.items():
        mesh = parfem.grid_mesh([count] * 3, cell_type=cell)
        space = parfem.FunctionSpace(mesh, "P", degree, (3,) if components > 1 else ())
        du, dv = ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))
        flux = ufl.sym(du) + ufl.tr(du) * ufl.Identity(3) if space.shape else du
        integrals = (ufl.inner(flux, dv) * ufl.dx).integrals()
        quick, singles = QuickProduct(integrals, space), np.ones((2, space.dim()), np.float32)
        quick.update(1.0, None)
        geometry = mesh.piece.nodes.nbytes + mesh.piece.cell_nodes.nbytes
        for precision, size, product, data in (
            ("double", 8, FormAction(integrals, space), geometry + space.dofmap.nbytes),
            ("single", 4, partial(quick.add, *singles), quick.bytes()),
        ):
            seconds = best_time(product)
            moved = (data + 3 * size * space.dim()) / seconds
            done = mesh.total_cells * components * operations(cell, degree) / seconds
            report[f"{name}, {precision}"] = (
                1e9 * seconds / space.dim(),
                moved / stream,
                done / rates[size],
            )
    print(json.dumps(report))


if __name__ == "__main__":
    main()
