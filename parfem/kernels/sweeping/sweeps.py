"""C code for plans of sweeps, on arrays of `vec` whose entries are of the type `real`."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from parfem.kernels.literals import c_number, c_table
from parfem.kernels.sweeping.bases import NODES, Basis, Product, Sweep

_WRITTEN_OUT = 800  # entries of a matrix, beyond which it is a table
_ROUND_OFF = 2e-14


class Sweeps:
    """Writes the calls, and collects their functions and the working memory `scratch`."""

    def __init__(self) -> None:
        self._functions: dict[str, str] = {}
        self._used = self._lasting = self._spare = 0

    @property
    def helpers(self) -> str:
        """The code that must stand before the calls, outside any function."""
        head = "static void {}(const vec *restrict in, vec *restrict out)\n{{\n{}}}\n"
        functions = (head.format(name, body) for body, name in self._functions.items())
        return f"#define spare (scratch + {self._lasting})\n" + "".join(functions)

    @property
    def scratch(self) -> int:
        return self._lasting + self._spare

    def array(self, count: int) -> str:
        """Room that lasts until `release`."""
        self._used += count
        self._lasting = max(self._lasting, self._used)
        return f"(scratch + {self._used - count})"

    def release(self) -> None:
        self._used = 0

    def evaluate(self, basis: Basis, nodal: str, at_points: Mapping[Product, str]) -> str:
        plan = basis.plan(at_points)
        arrays = self._with_spares(plan, {NODES: nodal, **at_points})
        return "".join(
            self._call(sweep, sweep.matrix, False, arrays[sweep.source], arrays[sweep.target])
            for sweep in plan
        )

    def integrate(
        self, basis: Basis, at_points: Mapping[Product, str], nodal: str, add: bool
    ) -> str:
        """The transpose of `evaluate`. It may spoil the arrays at the points."""
        plan = basis.plan(at_points)
        arrays = self._with_spares(plan, {NODES: nodal, **at_points})
        code, filled = "", {*at_points, *[NODES] * add}
        for sweep in reversed(plan):
            ends = arrays[sweep.target], arrays[sweep.source]
            code += self._call(sweep, sweep.matrix.T, sweep.source in filled, *ends)
            filled.add(sweep.source)
        return code

    def _with_spares(self, plan: list[Sweep], arrays: dict[tuple, str]) -> dict[tuple, str]:
        used = 0
        for sweep in (sweep for sweep in plan if sweep.target not in arrays):
            arrays[sweep.target] = f"(spare + {used})"
            used += sweep.lines * len(sweep.matrix)
        self._spare = max(self._spare, used)
        return arrays

    def _call(self, sweep: Sweep, matrix: NDArray, add: bool, source: str, target: str) -> str:
        (rows, columns), after = matrix.shape, sweep.after
        body = (
            f"for (int b = 0; b < {sweep.before}; ++b) for (int a = 0; a < {after}; ++a) {{\n"
            f"const vec *x = in + b * {columns * after} + a;\n"
            f"vec *y = out + b * {rows * after} + a;\n"
            f"{_line(matrix, after, '+=' if add else '=')}}}\n"
        )
        name = self._functions.setdefault(body, f"sweep{len(self._functions)}")
        return f"{name}({source}, {target});\n"


def _line(matrix: NDArray, stride: int, store: str) -> str:
    """y = matrix x."""
    (rows, columns), noise = matrix.shape, _ROUND_OFF * abs(matrix).max()
    if matrix.size > _WRITTEN_OUT:
        return _by_table(matrix, stride, store)
    x, y = (
        [f"{name}[{k * stride}]" for k in range(n)] for name, n in (("x", columns), ("y", rows))
    )
    signs = [s for s in (1, -1) if abs(matrix[::-1, ::-1] - s * matrix).max() <= noise]
    if min(rows, columns) < 3 or not signs:
        return "".join(
            f"{y[k]} {store} {combination(row, x, noise)};\n" for k, row in enumerate(matrix)
        )
    # A matrix that mirrors itself takes even parts to even or odd ones, at half the work.
    half, mirrored = columns // 2, matrix[:, ::-1]
    code = "".join(
        f"const vec e{k} = {x[k]} + {x[-1 - k]}, o{k} = {x[k]} - {x[-1 - k]};\n"
        for k in range(half)
    )
    evens = [*(f"e{k}" for k in range(half)), *x[half : columns - half]]
    odds = [f"o{k}" for k in range(half)]
    for k in range((rows + 1) // 2):
        even = combination((matrix + mirrored)[k] / 2, evens, noise)
        odd = combination((matrix - mirrored)[k] / 2, odds, noise)
        if 2 * k + 1 == rows:
            code += f"{y[k]} {store} {even if signs[0] > 0 else odd};\n"
        else:
            other = "even - odd" if signs[0] > 0 else "odd - even"
            code += f"{{ const vec even = {even}, odd = {odd};\n"
            code += f"{y[k]} {store} even + odd; {y[-1 - k]} {store} {other}; }}\n"
    return code


def _by_table(matrix: NDArray, stride: int, store: str) -> str:
    """Four rows at a time, so that each load serves four sums."""
    rows, columns = matrix.shape
    table = c_table("table", np.pad(matrix, [(0, -rows % 4), (0, 0)]), "real")
    return f"""{table}for (int i = 0; i < {rows}; i += 4) {{
vec sums[4] = {{0}};
for (int j = 0; j < {columns}; ++j)
  UNROLL for (int k = 0; k < 4; ++k) sums[k] += table[i + k][j] * x[j * {stride}];
UNROLL for (int k = 0; k < 4; ++k) if (i + k < {rows}) y[(i + k) * {stride}] {store} sums[k];
}}
"""


def combination(weights: Iterable[float], names: Iterable[str], noise: float = _ROUND_OFF) -> str:
    """The weighted sum in C, with no term for a weight of zero."""
    terms = []
    for weight, name in zip(weights, names, strict=False):
        if abs(abs(weight) - 1) <= noise:
            terms.append(name if weight > 0 else f"-{name}")
        elif abs(weight) > noise:
            terms.append(f"(real){c_number(weight)} * {name}")
    return " + ".join(terms) or "(vec){0}"
