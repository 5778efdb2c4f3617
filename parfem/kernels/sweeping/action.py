"""The product of kept factors with a vector, in single precision and on twice the lanes."""

import ctypes
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parfem.kernels.cache import load_library
from parfem.kernels.kernel import Kernel, address, form_compiler
from parfem.kernels.literals import c_table
from parfem.kernels.sweeping.bases import Basis, Product, Rule, scalar_parts
from parfem.kernels.sweeping.sweeps import Sweeps
from parfem.mesh.mesh import Mesh


class Action:
    """For an element whose components are interleaved. Making one is collective.

    A batch has `width` cells, and lists the unknowns of its first component as [node][cell], with
    the nodes in `order`.
    """

    def __init__(self, mesh: Mesh, keeper: Kernel, element: Any) -> None:
        self.width, scalar = 2 * keeper.lanes, scalar_parts(element)[0][0]
        self.order = Basis(scalar, Rule(mesh.cell_type, 0)).order
        description = f"{form_compiler()} action {element!r} {keeper.notes}"
        library = load_library(mesh.comm, description, lambda: _source(mesh, keeper, element))
        self._run = library.run
        self._run.argtypes = [ctypes.c_int64] + [ctypes.c_void_p] * 4

    def add(self, unknowns: NDArray[np.int32], kept: NDArray, x: NDArray, out: NDArray) -> None:
        if self._run(len(unknowns), *map(address, (unknowns, kept, x, out))):
            raise MemoryError("no memory for a batch of cells")


def _source(mesh: Mesh, keeper: Kernel, element: Any) -> str:
    parts, sweeps = scalar_parts(element), Sweeps()
    scalar, filled, code = parts[0][0], set[int](), ""
    for degree, terms in keeper.notes:
        rule = Rule(mesh.cell_type, degree)
        basis, points = Basis(scalar, rule), len(rule.weights)
        tests: dict[int, dict[Product, str]] = {}
        trials: dict[int, dict[Product, str]] = {}
        sums: dict[str, list[str]] = {}
        for place, stride, *leaves in terms:
            names = []
            for arrays, (component, derivative) in zip((tests, trials), leaves, strict=True):
                own, product = arrays.setdefault(component, {}), (tuple(derivative),)
                own[product] = own.get(product) or sweeps.array(points)
                names.append(own[product])
            sums.setdefault(names[0], []).append(f"kept[{place} + {stride} * iq] * {names[1]}[iq]")
        for component, arrays_in in trials.items():
            code += sweeps.evaluate(basis, f"u + {component * scalar.dim}", arrays_in)
        stores = "".join(f"{to}[iq] = weights[iq] * ({' + '.join(s)});\n" for to, s in sums.items())
        code += f"{{\n{c_table('weights', rule.weights, 'real')}"
        code += f"for (int iq = 0; iq < {points}; ++iq) {{\n{stores}}}\n}}\n"
        for component, arrays_out in tests.items():
            nodal = f"r + {component * scalar.dim}"
            code += sweeps.integrate(basis, arrays_out, nodal, component in filled)
            filled.add(component)
        sweeps.release()
    sizes = {"NODES": scalar.dim, "COMPONENTS": len(parts), "KEPT": len(keeper.entries)}
    sizes["SCRATCH"] = sweeps.scratch
    folder = files("parfem.kernels") / "c"
    return (
        "#define SINGLE\n"
        + "".join(f"#define {name} {size}\n" for name, size in sizes.items())
        + (folder / "lanes.h").read_text()
        + sweeps.helpers
        + "INLINE void in_batch(const vec *restrict kept, const vec *restrict u, vec *restrict r, "
        + f"vec *restrict scratch)\n{{\n{code}}}\n"
        + (folder / "action.c").read_text()
    )
