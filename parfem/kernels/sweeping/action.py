"""The product of kept factors with a vector, in single precision and on twice the lanes."""

import ctypes
from importlib.resources import files
from itertools import accumulate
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
    """Components of the same scalar element must be interleaved. Making one is collective.

    A batch has `width` cells. For the first component of each such group, it lists the unknowns
    as [node][cell]; `orders` holds that component and the order of its nodes.
    """

    def __init__(self, mesh: Mesh, keeper: Kernel, element: Any) -> None:
        self.width, rule = 2 * keeper.lanes, Rule(mesh.cell_type, 0)
        self.orders = {own[0]: Basis(s, rule).order for s, own in _groups(element).items()}
        description = f"{form_compiler()} action {element!r} {keeper.notes}"
        library = load_library(mesh.comm, description, lambda: _source(mesh, keeper, element))
        self._run = library.run
        self._run.argtypes = [ctypes.c_int64] + [ctypes.c_void_p] * 4

    def add(self, unknowns: NDArray[np.int32], kept: NDArray, x: NDArray, out: NDArray) -> None:
        if self._run(len(unknowns), *map(address, (unknowns, kept, x, out))):
            raise MemoryError("no memory for a batch of cells")


def _groups(element: Any) -> dict[Any, list[int]]:
    groups: dict[Any, list[int]] = {}
    for component, (scalar, _) in enumerate(scalar_parts(element)):
        groups.setdefault(scalar, []).append(component)
    return groups


def _source(mesh: Mesh, keeper: Kernel, element: Any) -> str:
    groups, sweeps, code = _groups(element), Sweeps(), ""
    scalars = {component: scalar for scalar, own in groups.items() for component in own}
    starts = dict(zip(scalars, accumulate([0, *(s.dim for s in scalars.values())]), strict=False))
    read, filled = set[int](), set[int]()
    for degree, terms in keeper.notes:
        rule = Rule(mesh.cell_type, degree)
        bases, points = {scalar: Basis(scalar, rule) for scalar in groups}, len(rule.weights)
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
            code += sweeps.evaluate(
                bases[scalars[component]], f"u + {starts[component]}", arrays_in
            )
        read |= trials.keys()
        stores = "".join(f"{to}[iq] = weights[iq] * ({' + '.join(s)});\n" for to, s in sums.items())
        code += f"{{\n{c_table('weights', rule.weights, 'real')}"
        code += f"for (int iq = 0; iq < {points}; ++iq) {{\n{stores}}}\n}}\n"
        for component, arrays_out in tests.items():
            basis, nodal = bases[scalars[component]], f"r + {starts[component]}"
            code += sweeps.integrate(basis, arrays_out, nodal, component in filled)
            filled.add(component)
        sweeps.release()
    macros = {"NODES": sum(s.dim for s in groups), "UNKNOWNS": element.dim}
    macros |= {"KEPT": len(keeper.entries), "SCRATCH": sweeps.scratch}
    macros |= {"READ(f)": _runs(groups, starts, read), "FILLED(f)": _runs(groups, starts, filled)}
    folder = files("parfem.kernels") / "c"
    return (
        "#define SINGLE\n"
        + "".join(f"#define {name} {text}\n" for name, text in macros.items())
        + (folder / "lanes.h").read_text()
        + sweeps.helpers
        + "INLINE void in_batch(const vec *restrict kept, const vec *restrict u, vec *restrict r, "
        + f"vec *restrict scratch)\n{{\n{code}}}\n"
        + (folder / "action.c").read_text()
    )


def _runs(groups: dict[Any, list[int]], starts: dict[int, int], used: set[int]) -> str:
    """Calls of f(first node, nodes, first component, components, start in the cell's values)."""
    calls, first = "", 0
    for scalar, own in groups.items():
        if places := [k for k, component in enumerate(own) if component in used]:
            low, count = places[0], places[-1] + 1 - places[0]
            calls += f"f({first}, {scalar.dim}, {low}, {count}, {starts[own[low]]}) "
        first += scalar.dim
    return calls
