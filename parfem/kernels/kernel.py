"""A compiled integral or expression, and the entities that it runs over."""

import ctypes
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import basix
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.algorithms.signature import compute_expression_signature

from parfem.kernels.cache import load_library
from parfem.kernels.contraction import Body, diagonal_of, expression_body, integral_body
from parfem.kernels.loops import Layout, Result, library_source
from parfem.mesh.mesh import Mesh

Expr = ufl.core.expr.Expr
ByCell = tuple[NDArray[np.float64], NDArray[np.int32]]  # values, and their map by cell
_RESULTS: tuple[Result, ...] = ("scalar", "vector", "matrix")


@dataclass(frozen=True)
class Entities:
    """Cells or facets, in runs that share their local facet numbers and permutations."""

    count: int
    cells: NDArray[np.int32] | None  # [entity][side]; None for the first `count` cells
    groups: NDArray[np.int64]  # [group](begin, end, two local facets, two permutations)

    @classmethod
    def of_cells(cls, cells: NDArray | int) -> "Entities":
        listed = None if isinstance(cells, int) else cells.astype(np.int32).reshape(-1, 1)
        count = cells if isinstance(cells, int) else len(cells)
        return cls(count, listed, np.array([[0, count, 0, 0, 0, 0]], dtype=np.int64))

    def split(self, parts: int) -> list["Entities"]:
        listed = (
            np.arange(self.count, dtype=np.int32)[:, None] if self.cells is None else self.cells
        )
        found, first = [], 0
        for cells in np.array_split(listed, parts):
            groups = self.groups.copy()
            groups[:, :2] = np.clip(groups[:, :2] - first, 0, len(cells))
            found.append(Entities(len(cells), cells, groups))
            first += len(cells)
        return found

    @property
    def sides(self) -> int:
        return 1 if self.cells is None else self.cells.shape[1]


def address(array: NDArray | None) -> int | None:
    """Where a contiguous array's data begin, for a C argument declared as a pointer."""
    if array is None:
        return None
    flags = array.flags
    assert flags.c_contiguous
    if flags.writeable and array.size:
        buffer: Any = array  # older releases of numpy do not declare it as one
        return ctypes.addressof(ctypes.c_char.from_buffer(buffer))  # quicker than numpy's way
    return array.ctypes.data


class Kernel:
    """Machine code for one integral or expression. Making one is collective.

    `coefficients` and `constants` are those it reads, in order. `entries` says where each number
    that it computes stands in the element tensor; the rest of that tensor is zero.
    """

    def __init__(
        self,
        mesh: Mesh,
        signature: str,
        source: Callable[[], str],
        coefficients: Sequence[Any],
        constants: Sequence[Any],
    ) -> None:
        library = load_library(mesh.comm, f"{form_compiler()}\n{signature}", source)
        description = json.loads(ctypes.c_char_p.in_dll(library, "description").value or "")
        self.lanes = ctypes.c_int.in_dll(library, "lanes").value
        self.coefficients = [coefficients[index] for index in description["coefficients"]]
        self.constants = list(constants)
        self.entries = np.array(description["entries"], dtype=np.int32)
        self.notes = description["notes"]
        if len(self.entries):
            self._run = library.run
            self._run.argtypes = [ctypes.c_int64] + [ctypes.c_void_p] * 9

    def bound(
        self, entities: Entities, geometry: ByCell, coefficients: Sequence[ByCell]
    ) -> Callable[[NDArray[np.int32] | None, NDArray], None]:
        """A function of `places` and `out`, which adds into `out` from what these then hold.

        `places` is the test space's map for a vector, and the places in `out` of each entity's
        entries for a matrix. A scalar is the sum of two numbers in `out`.
        """
        if not len(self.entries) or not entities.count:
            return lambda places, out: None
        ends = np.cumsum([0, *(math.prod(c.ufl_shape) for c in self.constants)]).tolist()
        numbers, pointers = np.zeros(ends[-1]), ctypes.c_void_p * len(coefficients)
        slots = [
            (numbers[begin:end].reshape(constant.ufl_shape), constant)
            for begin, end, constant in zip(ends, ends[1:], self.constants, strict=False)
        ]
        call = partial(
            self._run,
            len(entities.groups),
            *map(address, (entities.groups, entities.cells, *geometry)),
            pointers(*(address(values) for values, _ in coefficients)),
            pointers(*(address(dofmap) for _, dofmap in coefficients)),
            address(numbers),
        )
        kept = entities, geometry, tuple(coefficients), numbers

        def run(places: NDArray[np.int32] | None, out: NDArray, _kept: object = kept) -> None:
            for slot, constant in slots:
                slot[...] = constant.value
            if call(address(places), address(out)):
                raise MemoryError("no memory for an element tensor")

        return run


@cache
def form_compiler() -> str:
    """The versions behind a kernel. FFCx is slow to import, so its installation stands for it."""
    spec = find_spec("ffcx")
    home = Path(spec.origin).parent if spec and spec.origin else Path()
    installed = sorted(path.name for path in home.parent.glob("fenics_ffcx*"))
    return repr((installed or str(home), ufl.__version__, basix.__version__))


def layout_of(mesh: Mesh, result: Result, sides: int, coefficients: Sequence, test: int) -> Layout:
    sizes = [coefficient.ufl_element().dim for coefficient in coefficients]
    return Layout(result, sides, mesh.gdim, mesh.piece.cell_nodes.shape[1], sizes, test)


def integral_kernel(integral: ufl.Integral, diagonal: bool = False) -> Kernel:
    """Compile an integral whose metadata give its quadrature, or its `diagonal`. Collective."""
    mesh = integral.ufl_domain()
    form = ufl.Form([integral.reconstruct(subdomain_id="everywhere")])
    arguments = form.arguments()

    def source() -> str:
        from parfem.kernels.ffcx_bridge import split_integral

        sides = 2 if integral.integral_type() == "interior_facet" else 1
        test_size = arguments[0].ufl_element().dim if arguments else 0
        layout = layout_of(
            mesh, _RESULTS[len(arguments) - diagonal], sides, form.coefficients(), test_size
        )
        pointwise = split_integral(form)
        pointwise = diagonal_of(pointwise) if pointwise and diagonal else pointwise
        body = integral_body(pointwise) if pointwise else Body("", [], 0)
        return library_source(layout, pointwise, body)

    # UFL's signature rounds the arrays of a custom rule.
    rule = {key: np.asarray(value).tolist() for key, value in sorted(integral.metadata().items())}
    return Kernel(
        mesh, f"{form.signature()} {rule} {diagonal}", source, form.coefficients(), form.constants()
    )


def expression_kernel(mesh: Mesh, expression: Expr, points: NDArray[np.float64]) -> Kernel:
    """Compile the values, as [cell][point][component], at reference points. Collective."""
    coefficients, constants = extract_coefficients(expression), extract_constants(expression)

    def source() -> str:
        from parfem.kernels.ffcx_bridge import split_expression

        pointwise = split_expression(expression, points)
        body = expression_body(pointwise, math.prod(expression.ufl_shape))
        return library_source(layout_of(mesh, "values", 1, coefficients, 0), pointwise, body)

    numbering = {item: k for group in (coefficients, constants) for k, item in enumerate(group)}
    signature = compute_expression_signature(expression, {mesh: 0, **numbering})
    description = f"{signature} {mesh.ufl_coordinate_element()!r} {points.tolist()}"
    return Kernel(mesh, description, source, coefficients, constants)
