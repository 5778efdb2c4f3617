"""Kernels' code for integrals over cells: sums, diagonals, and factors to keep."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from ufl import classes

from parfem.kernels.contraction import Body
from parfem.kernels.literals import c_table
from parfem.kernels.loops import unrolled_loop
from parfem.kernels.pointwise import Pointwise, Span
from parfem.kernels.sweeping.bases import Basis, Product, Rule, scalar_parts, tabulated
from parfem.kernels.sweeping.integrand import Integrand, Leaf
from parfem.kernels.sweeping.sweeps import Sweeps, combination
from parfem.mesh.mesh import Mesh
from parfem.mesh.reference import is_simplex


class Pass(NamedTuple):
    """One loop over a rule's points."""

    integrand: Integrand
    degree: int


class BodyWriter:
    """For one kernel, whose passes share what is gathered and scattered."""

    def __init__(self, mesh: Mesh, coefficients: Sequence[Any], constants: Sequence[Any]) -> None:
        self._mesh, self._coefficients, self._sweeps = mesh, list(coefficients), Sweeps()
        sizes = [int(np.prod(constant.ufl_shape)) for constant in constants]
        self._constants = dict(zip(constants, np.cumsum([0, *sizes]).tolist(), strict=False))
        self._offsets: dict[Any, int] = {}  # in `w`, of the functions that are read
        self._reads: dict[tuple[int, Span], None] = {}
        self._functions: set[tuple[str, int]] = set()

    def inputs(self) -> Pointwise:
        """What the code that has been written reads and calls."""
        read = [(self._coefficients.index(f), offset) for f, offset in self._offsets.items()]
        return Pointwise("", "", frozenset(self._functions), np.zeros(0), [], read, [*self._reads])

    def total(self, passes: Sequence[Pass]) -> Body:
        code = "A[0] = V(0.0);\n"
        for one in passes:
            factors = [factor for factor, _ in one.integrand.terms]
            add = "".join(f"A[0] += weights[iq] * s{factor};\n" for factor in factors)
            code += self._loop(one, set(factors), add)
        return self._body(code, [()])

    def tested(self, passes: Sequence[Pass], element: Any) -> Body:
        """The vector of a linear form, or the diagonal of a bilinear one."""
        parts, code = scalar_parts(element), ""
        starts: dict[int, int] = {}  # of each component in `A`
        entries: list[tuple[int, ...]] = []
        for one in passes:
            rule = Rule(self._mesh.cell_type, one.degree)
            sums: dict[int, dict[Product, list[int]]] = {}
            for factor, leaves in one.integrand.terms:
                if len({leaf.component for leaf in leaves}) == 1:
                    product = tuple(sorted(leaf.derivative for leaf in leaves))
                    sums.setdefault(leaves[0].component, {}).setdefault(product, []).append(factor)
            stores = after = ""
            for component, products in sums.items():
                (scalar, span), add = parts[component], component in starts
                basis = Basis(scalar, rule)
                if not add:
                    starts[component] = len(entries)
                    entries += [(span.places[node],) for node in basis.order]
                arrays = {product: self._sweeps.array(len(rule.weights)) for product in products}
                for product, factors in products.items():
                    total = " + ".join(f"s{factor}" for factor in factors)
                    stores += f"{arrays[product]}[iq] = weights[iq] * ({total});\n"
                after += self._sweeps.integrate(basis, arrays, f"A + {starts[component]}", add)
            used = {f for products in sums.values() for fs in products.values() for f in fs}
            code += self._loop(one, used, stores) + after
        return self._body(code, entries)

    def kept(self, passes: Sequence[Pass]) -> Body:
        """The distinct factors of a bilinear form, without the weights. Its notes say where."""
        code, size, notes = "", 0, []
        for one in (one for one in passes if one.integrand.terms):
            points = len(Rule(self._mesh.cell_type, one.degree).weights)
            prints, varies = one.integrand.fingerprints(), self._varying(one.integrand)
            terms = [(factor, leaves) for factor, leaves in one.integrand.terms if prints[factor]]
            distinct = {prints[factor]: factor for factor, _ in terms}
            places, stores = {}, ""
            for mark, factor in distinct.items():
                places[mark] = size, int(varies[factor])
                stores += f"A[{size} + iq * {varies[factor]:d}] = s{factor};\n"
                size += points if varies[factor] else 1
            code += self._loop(one, set(distinct.values()), stores)
            listed = [[*places[prints[f]], *(leaf[1:] for leaf in leaves)] for f, leaves in terms]
            notes.append([one.degree, listed])
        return self._body(code, [(k,) for k in range(size)], notes)

    def _body(self, code: str, entries: list[tuple[int, ...]], notes: Any = None) -> Body:
        return Body(code, entries, self._sweeps.scratch, self._sweeps.helpers, notes)

    def _varying(self, integrand: Integrand) -> list[bool]:
        varies: list[bool] = []
        for step in integrand.steps:
            own = step.leaf is not None and self._varies(step.leaf)
            varies.append(own or any(varies[k] for k in step.operands))
        return varies

    def _varies(self, leaf: Leaf) -> bool:
        if isinstance(leaf.terminal, classes.Constant):
            return False
        if isinstance(leaf.terminal, classes.SpatialCoordinate):
            return not (self._mesh.is_affine and any(leaf.derivative))
        degree = scalar_parts(leaf.terminal.ufl_element())[leaf.component][0].degree
        return degree > (sum(leaf.derivative) if is_simplex(self._mesh.cell_type) else 0)

    def _nodal(self, leaf: Leaf) -> tuple[Any, Callable[[Any], str]]:
        """The scalar element, and the C for the value at a node."""
        terminal, component = leaf.terminal, leaf.component
        if isinstance(terminal, classes.SpatialCoordinate):
            scalar = scalar_parts(self._mesh.ufl_coordinate_element())[0][0]
            return scalar, lambda node: f"coordinate_dofs[3 * {node} + {component}]"
        scalar, span = scalar_parts(terminal.ufl_element())[component]
        offset = self._offsets.setdefault(terminal, sum(f.ufl_element().dim for f in self._offsets))
        self._reads[list(self._offsets).index(terminal), span] = None
        return scalar, lambda node: f"w[{offset + span.offset} + {span.stride} * {node}]"

    def _in_cell(self, leaf: Leaf) -> str:
        if isinstance(leaf.terminal, classes.Constant):
            return f"V(c[{self._constants[leaf.terminal] + leaf.component}])"
        scalar, at = self._nodal(leaf)
        row = tabulated(scalar.basix_element, leaf.derivative, np.zeros((1, self._mesh.tdim)))[0]
        return combination(row, map(at, range(len(row))))

    def _at_points(self, leaves: list[Leaf], rule: Rule) -> tuple[str, dict[Leaf, str]]:
        code, arrays = "", {leaf: self._sweeps.array(len(rule.weights)) for leaf in leaves}
        for field in dict.fromkeys(leaf[:2] for leaf in leaves):
            own = [leaf for leaf in leaves if leaf[:2] == field]
            scalar, at = self._nodal(own[0])
            basis, nodal = Basis(scalar, rule), self._sweeps.array(scalar.dim)
            code += f"{{\n{c_table('order', basis.order, 'int')}"
            code += f"{unrolled_loop(scalar.dim)} {nodal}[k] = {at('order[k]')};\n}}\n"
            code += self._sweeps.evaluate(basis, nodal, {(o.derivative,): arrays[o] for o in own})
        return code, arrays

    def _loop(self, one: Pass, results: set[int], stores: str) -> str:
        """Code that works out these steps, and runs `stores` at each point `iq`."""
        integrand, rule = one.integrand, Rule(self._mesh.cell_type, one.degree)
        needed, varies = integrand.needed_for(results), self._varying(integrand)
        self._functions |= integrand.functions
        leaves = [leaf for k in needed if varies[k] and (leaf := integrand.steps[k].leaf)]
        before, arrays = self._at_points(list(dict.fromkeys(leaves)), rule)
        self._sweeps.release()
        lines: dict[bool, str] = {False: "", True: ""}
        for k in needed:
            step = integrand.steps[k]
            if isinstance(step.node, classes.Condition):
                line = f"const mask s{k} = {step.code};\n"
            elif step.leaf is None:
                line = f"const vec s{k} = V({step.code});\n"
            else:
                value = f"{arrays[step.leaf]}[iq]" if varies[k] else self._in_cell(step.leaf)
                line = f"const vec s{k} = {value};\n"
            lines[varies[k]] += line
        loop = f"for (int iq = 0; iq < {len(rule.weights)}; ++iq) {{\n{lines[True]}{stores}}}\n"
        return f"{{\n{c_table('weights', rule.weights)}{before}{lines[False]}{loop}}}\n"
