"""Print as JSON the gigabytes a second of one core: streaming, in a sparse product, in kernels.

The bytes counted are those that must move at least once.
"""

import json

import numpy as np
import ufl
from assembly import best_time, mass

import parfem


def main() -> None:
    space = parfem.FunctionSpace(parfem.grid_mesh([128] * 3))
    from parfem.fem.assemble import MatrixAssembler, VectorAssembler
    from parfem.linear.shells import Product

    piece, report = space.mesh.piece, {}
    # Larger than any cache.
    x, y = (np.ones(60_000_000) for _ in range(2))
    report["stream (x += y)"] = 3 * x.nbytes / best_time(lambda: np.add(x, y, out=x))

    assembler = MatrixAssembler(mass(space).integrals(), space, space)
    matrix, aimed = assembler(), assembler.aim_at(assembler.pattern)
    matrix.changed()
    u, image = space.wrap(np.ones(space.dim())), space.wrap()
    moved = 12 * len(matrix.values) + 20 * space.dim()
    arrays = u.array_r, np.zeros(space.dim())
    report["sparse product by rows"] = moved / best_time(lambda: matrix.multiply(*arrays))
    report["the same by PETSc"] = moved / best_time(lambda: matrix.as_petsc().mult(u, image))
    product, moved = Product(matrix), 4 * len(matrix.values) + 16 * space.dim()
    report["sparse product by diagonals"] = moved / best_time(lambda: product(u, image))

    geometry = piece.nodes.nbytes + piece.cell_nodes.nbytes
    moved = geometry + aimed.places[0].nbytes + 2 * matrix.values.nbytes
    report["P1 mass matrix"] = moved / best_time(lambda: aimed.add_into(matrix))
    load = VectorAssembler((ufl.TestFunction(space) * ufl.dx).integrals(), space)
    report["P1 constant load"] = (geometry + space.dofmap.nbytes + 16 * space.dim()) / best_time(
        load
    )
    print(json.dumps({name: rate / 1e9 for name, rate in report.items()}))


if __name__ == "__main__":
    main()
