"""Hand the blocks of a system to PETSc's field split, which visits them in turn. Collective."""

import weakref
from functools import partial
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from parfem.linear.blocks.fourth_order import FourthOrderBlock
from parfem.linear.blocks.linearization import Linearization
from parfem.linear.blocks.own import OwnBlock
from parfem.linear.blocks.products import Coupling, WholeProduct
from parfem.linear.blocks.schur import SchurBlock
from parfem.linear.multigrid.cycle import gauge_of
from parfem.linear.operator import Array, Operator
from parfem.linear.selection import Traits


class Block(Protocol):
    """A rough inverse on the unknowns of some fields, one field after the other."""

    @property
    def rows(self) -> tuple[int, ...]: ...

    def update(self) -> None: ...

    def apply(self, right: Array, out: Array) -> None: ...


class BlockSplit:
    """A pressure comes before its vector, which makes the split upper triangular."""

    def __init__(
        self, operator: Operator, system: Linearization, traits: Traits, prefix: str
    ) -> None:
        structure, self._system, self._revision = system.structure, system, -1
        assert structure is not None
        self._blocks: list[Block] = [
            FourthOrderBlock(system, pair, traits, prefix) for pair in structure.fourth_orders
        ]
        for saddle in structure.saddles:
            self._blocks.append(SchurBlock(system, saddle, traits, prefix))
            self._blocks.append(OwnBlock(system, saddle.vector, traits, prefix))
        self._blocks += [OwnBlock(system, field, traits, prefix) for field in structure.riders]
        self.product = WholeProduct(operator, system)
        self._couplings = [
            Coupling(system, block.rows, [f for earlier in self._blocks[:k] for f in earlier.rows])
            for k, block in enumerate(self._blocks)
        ]
        self._unknowns = [np.concatenate([*map(system.unknowns, b.rows)]) for b in self._blocks]

    def follow(self) -> None:
        """Catch up with the operator."""
        if self._revision != self._system.revision:
            self._revision = self._system.revision
            self._system.terms.scales.assign(self._system.scales)
            with np.errstate(all="ignore"):
                for block, coupling in zip(self._blocks, self._couplings, strict=True):
                    block.update()
                    coupling.update()
                self.product.update()

    def attach(self, ksp: PETSc.KSP) -> None:
        """PETSc holds the split weakly, as it may keep its objects for long."""
        space, split, pc = self._system.fields.space, weakref.proxy(self), ksp.getPC()
        self._sets = [
            PETSc.IS().createGeneral((space.halo.start + own).astype(PETSc.IntType), ksp.comm)
            for own in self._unknowns
        ]
        ksp.setOperators(
            _shell([(space.halo.owned, space.halo.total)] * 2, _Whole(split), ksp.comm)
        )
        if len(self._blocks) == 1:
            pc.setType("python")
            pc.setPythonContext(_Shell(apply=lambda b, x: split.solve_whole(b, x)))
            return
        pc.setType("fieldsplit")
        pc.setFieldSplitType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        pc.setFieldSplitIS(*((f"block{k}", own) for k, own in enumerate(self._sets)))
        pc.setUp()
        for k, inner in enumerate(pc.getFieldSplitSubKSP()):
            inner.setType("preonly")
            inner.getPC().setType("python")
            inner.getPC().setPythonContext(_Shell(apply=lambda b, x, k=k: split.solve(k, b, x)))

    def solve(self, k: int, right: PETSc.Vec, out: PETSc.Vec) -> None:
        self.follow()
        self._blocks[k].apply(right.array_r, out.array_w)

    def solve_whole(self, right: PETSc.Vec, out: PETSc.Vec) -> None:
        self.follow()
        result = np.empty(len(self._unknowns[0]))
        self._blocks[0].apply(right.array_r[self._unknowns[0]], result)
        out.array_w[self._unknowns[0]] = result

    def multiply(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self.follow()
        self.product(x, out)

    def part(self, rows: PETSc.IS, columns: PETSc.IS) -> PETSc.Mat:
        """Only what earlier blocks give to the rows is ever multiplied."""
        k, space = self._sets.index(rows), self._system.fields.space
        given = columns.getIndices() - space.halo.start
        coupling = weakref.proxy(self._couplings[k])
        multiply = partial(_multiply_part, coupling, self._unknowns[k], given)
        return _shell([rows.getSizes(), columns.getSizes()], _Shell(mult=multiply), space.mesh.comm)


def _multiply_part(
    coupling: Coupling, rows: np.ndarray, columns: np.ndarray, x: PETSc.Vec, out: PETSc.Vec
) -> None:
    coupling.apply(columns, x.array_r, rows, out.array_w, gauge_of(x))


class _Shell:
    """A context for PETSc, whose methods ignore the object that they are called for."""

    def __init__(self, **methods: Any) -> None:
        for name, method in methods.items():
            setattr(self, name, lambda _, x, out, method=method: method(x, out))


class _Whole:
    def __init__(self, split: BlockSplit) -> None:
        self._split = split

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._split.multiply(x, out)

    def createSubMatrix(self, _: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, old: Any) -> Any:
        return old or self._split.part(rows, columns)


def _shell(sizes: list, context: object, comm: Any) -> PETSc.Mat:
    shell = PETSc.Mat().createPython(sizes, context, comm)
    shell.setUp()
    return shell
