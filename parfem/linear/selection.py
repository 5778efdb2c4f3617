"""Choose the linear solver from the matrix, with sturdier ones to fall back on."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.fem.space import FunctionSpace
from parfem.fem.sparsity import Matrix
from parfem.linear.blocks.linearization import Linearization
from parfem.linear.field_norms import Fields
from parfem.linear.matrix_free.cost import has_degrees_to_coarsen
from parfem.linear.multigrid.meshes import can_coarsen_mesh
from parfem.linear.operator import Operator, StoredOperator, image
from parfem.linear.options import has_package
from parfem.mesh.mesh import Mesh
from parfem.mesh.refining.halving import squared_lengths

Reach = Literal["local", "multilevel", "exact"]  # how well a solver sees smooth errors

BY_THE_DIAGONAL = "division by the diagonal"
_SMALL = 3000  # unknowns for which one rank's factorisation beats everything
_MASS_DOMINATES = 300  # stiffness below which one-level preconditioners beat multigrid
_MASS_DOMINATES_FORMS = 20  # the same, against multigrid in the degree or small factors that last
_LONG_ROWS = 24  # entries from which an incomplete factor costs more than it saves
_CHEAP_FACTORS = 2e3  # operations per unknown of a factorisation that beats one multigrid solve
_REUSED_FACTORS = 1e6  # the same, where the factors serve many solves
_FACTORS_OVER_FORMS = 3e4  # the same, against multigrid in the degree
_FACTORS_OVER_BLOCKS = 1e5  # the same, against a block preconditioner
_WORTH_BLOCKS = 2e10  # operations of a factorisation that outweigh the making of their kernels
_BUILT_IN_FACTORS = 2e7  # operations up to which PETSc's own LU beats the packages
_ADVECTED = 0.2  # the skewness from which methods for symmetric matrices are unreliable
_STALLED = {True: 60, False: 150}  # iterations, with and without coarser meshes
_AFFORDABLE_FACTORS = 1e12  # operations per rank that we spend where iterations are unreliable


@dataclass(frozen=True)
class Traits:
    """What the choice depends on."""

    fields: Fields
    repeated: bool
    varies: bool  # with the solution, so that its rows may come to differ by any factor
    diagonal: bool
    symmetric: bool
    positive: bool  # on the diagonal
    constraints: tuple[int, ...]  # the fields with zeros on the diagonal
    stiffness: float  # the diagonal against the row sums: near 1 for a mass matrix
    row_length: float
    has_matrix: bool  # or else it has yet to be made
    has_coarser_mesh: bool  # that suits its stored matrix
    skewness: float  # the unsymmetric part against the symmetric one, without the constraints
    coupled: Linearization | None = None  # the terms, if it has several fields
    avoided: frozenset[str] = frozenset()  # the choices that have failed on an earlier mesh


@dataclass(frozen=True)
class Choice:
    name: str
    reach: Reach
    options: dict[str, Any]
    splits: tuple[tuple[int, ...], ...] = ()  # the fields in each block of a field split
    is_dear: bool = True  # whether a solve costs more than the work of guessing its result
    is_light: bool = False  # whether it is a few iterations on a well-conditioned matrix
    needs_matrix: bool = True
    coarsens_mesh: bool = False
    by_blocks: bool = False


def stiffness_of(operator: Operator, fields: Fields) -> float:
    """Judged before any row is prescribed, by what each component's constant leaves. Collective."""
    space = fields.space
    diagonal, sums = operator.diagonal(), np.zeros((len(space.scalars), 2))
    if not fields.rms(diagonal).all():
        return math.inf
    for k, component in enumerate(space.scalars):
        constant = np.zeros(space.halo.owned)
        constant[component.owned] = 1
        sums[k] = diagonal[component.owned].sum(), image(operator, constant)[component.owned].sum()
    space.mesh.comm.Allreduce(MPI.IN_PLACE, sums)
    return max(max(d / s, 1.0) if d * s > 0 else math.inf for d, s in sums.tolist())


def traits_of(
    operator: Operator, fields: Fields, stiffness: float, repeated: bool, varies: bool = False
) -> Traits:
    """The traits of the matrix that is to be solved with. Collective."""
    space = fields.space
    diagonal = operator.diagonal()
    noise = np.random.default_rng(space.mesh.comm.rank).standard_normal(len(diagonal))
    noise[diagonal == 0] = 0  # the sign that a constraint is written with is no advection
    weights = 1 / np.where(diagonal == 0, np.inf, abs(diagonal))
    forth, back = image(operator, noise), image(operator, noise, transposed=True)
    zeros, negative, off_diagonal, skew, even = fields.rms(
        1.0 * (diagonal == 0),
        1.0 * (diagonal <= 0),
        1.0 * (forth != diagonal * noise),
        (forth - back) * weights,
        (forth + back) * weights,
    )
    skewness = float(skew.max() / (even.max() or 1.0))
    return Traits(
        fields=fields,
        repeated=repeated,
        varies=varies,
        diagonal=not off_diagonal.any() and not zeros.any(),
        symmetric=skewness < 1e-12 and not zeros.any(),
        positive=not negative.any(),
        constraints=tuple(np.flatnonzero(zeros).tolist()),
        stiffness=stiffness,
        row_length=operator.entries() / space.dim(),
        has_matrix=isinstance(operator, StoredOperator),
        has_coarser_mesh=isinstance(operator, StoredOperator)
        and can_coarsen_mesh(operator.matrix()),
        skewness=skewness,
    )


def factorisation_work(space: FunctionSpace) -> float:
    """Roughly the operations of nested dissection, from the mesh's proportions. Collective."""
    mesh, unknowns = space.mesh, space.dim()
    nodes = max(component.nodes.halo.total for component in space.scalars)
    sides: NDArray = np.sort(np.ptp(mesh.bounds, axis=0))[::-1][: mesh.tdim]
    layers = (nodes / np.prod(sides / sides[0])) ** (1 / mesh.tdim)
    separator = unknowns / min(max(layers, 1), nodes)
    lengths = nodes if mesh.tdim == 1 else sides[0] / sides[1]
    return float(10 * separator**3 * lengths)


def choices(traits: Traits) -> list[Choice]:
    """The solvers to try, in turn. Collective."""
    *others, last = *_without_matrix(traits), *_with_matrix(traits)
    return [*(choice for choice in others if choice.name not in traits.avoided), last]


def _by_blocks(traits: Traits) -> list[Choice]:
    space, coupled = traits.fields.space, traits.coupled
    limit = max(_FACTORS_OVER_BLOCKS * space.dim(), _WORTH_BLOCKS)
    if coupled is None or factorisation_work(space) <= limit or not (found := coupled.recognise()):
        return []
    if traits.has_matrix and not (found.saddles or found.fourth_orders):
        return []
    most = 300 if found.saddles or found.riders else 80
    options = {"ksp_type": "fgmres", "ksp_gmres_restart": 100, "ksp_max_it": most}
    name = f"a block preconditioner ({found.name})"
    return [Choice(name, "multilevel", options, needs_matrix=traits.has_matrix, by_blocks=True)]


def _without_matrix(traits: Traits) -> list[Choice]:
    space = traits.fields.space
    if traits.coupled and not traits.has_matrix and (blocks := _by_blocks(traits)):
        return blocks
    if traits.has_matrix or not traits.positive or traits.skewness > _ADVECTED:
        return []
    coarsens = has_degrees_to_coarsen(space.ufl_element())
    found = []
    if traits.stiffness <= (_MASS_DOMINATES_FORMS if coarsens else _MASS_DOMINATES):
        name, method = ("CG", "cg") if traits.symmetric else ("BiCGStab", "bcgs")
        options = {"ksp_type": method, "pc_type": "python", "ksp_max_it": 300}
        name = f"{name} with Jacobi, without a matrix"
        found.append(Choice(name, "local", options, is_dear=False, needs_matrix=False))
    limit = _FACTORS_OVER_FORMS if traits.repeated else _CHEAP_FACTORS
    if coarsens and factorisation_work(space) > limit * space.dim():
        options = {"ksp_type": "cg" if traits.symmetric else "fgmres", "pc_type": "mg"}
        for part, in_mesh in (("the degree and the mesh", True), ("the degree", False)):
            if space.mesh.ancestry or not in_mesh:
                name, most = f"multigrid in {part}, without a matrix", _STALLED[in_mesh]
                choice = Choice(name, "multilevel", options | {"ksp_max_it": most})
                found.append(replace(choice, needs_matrix=False, coarsens_mesh=in_mesh))
    return found


def for_bottom(matrix: Matrix, above: Traits, may_coarsen: bool) -> Choice:
    """What solves, well enough, the level of degree 1 in a multigrid cycle. Collective."""
    space, once = matrix.pattern.rows, {"ksp_type": "preonly"}
    limit = (_FACTORS_OVER_FORMS if above.repeated else _CHEAP_FACTORS) * above.fields.space.dim()
    if space.dim() <= _SMALL or factorisation_work(space) <= limit:
        return _direct(replace(above, fields=Fields(space)))[0]
    if above.skewness > _ADVECTED:
        return _against_the_flow(space)
    if may_coarsen and can_coarsen_mesh(matrix):
        return _in_the_mesh(once)
    return Choice("multigrid", "multilevel", once | algebraic_multigrid(space))


def _against_the_flow(space: FunctionSpace) -> Choice:
    """Coarser meshes are too coarse for advection, unless Gauss and Seidel smooth on them."""
    if has_package("hypre"):
        return Choice("multigrid", "multilevel", {"ksp_type": "preonly"} | _boomer(space))
    options = {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 0.1, "ksp_max_it": 40}
    return Choice("GMRES with block ILU", "local", options)


def _in_the_mesh(method: dict[str, Any]) -> Choice:
    options = method | {"pc_type": "python", "ksp_max_it": _STALLED[True]}
    return Choice("multigrid in the mesh", "multilevel", options, coarsens_mesh=True)


def _with_matrix(traits: Traits) -> list[Choice]:
    space = traits.fields.space
    unknowns, work = space.dim(), factorisation_work(space)
    direct = _direct(traits)
    if traits.diagonal:
        return [
            Choice(
                BY_THE_DIAGONAL,
                "exact",
                {"ksp_type": "preonly", "pc_type": "jacobi"},
                is_dear=False,
            ),
            *direct,
        ]
    if unknowns <= _SMALL or space.mesh.tdim == 1:
        return direct
    if traits.repeated and not traits.varies and work <= _BUILT_IN_FACTORS:
        stiffness = traits.stiffness * _unevenness(space.mesh)
        if stiffness > _MASS_DOMINATES_FORMS:
            return direct
    if traits.positive and traits.stiffness <= _MASS_DOMINATES and traits.skewness < 0.5:
        first = [_one_level(traits)]
    else:
        first = []
    awkward = not traits.positive or traits.skewness > _ADVECTED
    limit = (_REUSED_FACTORS if traits.repeated else _CHEAP_FACTORS) * unknowns
    if awkward:
        limit = max(limit, _AFFORDABLE_FACTORS * math.sqrt(space.mesh.comm.size))
    first += _by_blocks(traits) if traits.has_matrix else []
    if work <= limit:
        return [*first, *direct]
    if traits.has_coarser_mesh and not awkward:
        first.append(_in_the_mesh(krylov(traits)))
    return [*first, _multilevel(traits), _overlapping(), *direct]


def _unevenness(mesh: Mesh) -> float:
    """The mean squared size of the cells over the typical one. Collective.

    The stiffness is that of the former, but the iterations go by the latter.
    """
    squares = squared_lengths(mesh.piece, np.arange(2))[: mesh.owned_cells]
    mean, typical = mesh.comm.allreduce(np.array([squares.sum(), np.log(squares).sum()]))
    return float(mean / mesh.total_cells / math.exp(typical / mesh.total_cells))


def krylov(traits: Traits) -> dict[str, Any]:
    if traits.symmetric and traits.positive:
        return {"ksp_type": "cg"}
    return {"ksp_type": "gmres", "ksp_gmres_restart": 60}


def factor_package(ranks: int) -> str | None:
    """The best package with pivoting that this PETSc has."""
    names = {"mumps": "mumps", "superlu_dist": "superlu_dist"}
    if ranks == 1:
        names = {"mumps": "mumps", "suitesparse": "umfpack", "superlu": "superlu", **names}
    return next((solver for package, solver in names.items() if has_package(package)), None)


def _direct(traits: Traits) -> list[Choice]:
    space = traits.fields.space
    package = factor_package(space.mesh.comm.size)
    own: dict[str, Any] = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
    if traits.constraints:
        # It does not pivot. The iteration around it mends what the shift spoils.
        own |= {"pc_factor_shift_type": "inblocks", "pc_factor_shift_amount": 1e-8}
        own |= {"pc_factor_zeropivot": 1e-10}
    elif traits.varies:
        own["pc_factor_zeropivot"] = 1e-250
    if space.mesh.comm.size > 1:
        own = {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in own.items()}
    own["ksp_type"] = "gmres" if traits.constraints else "preonly"
    built_in = Choice("PETSc's LU", "exact", own, is_dear=space.dim() > _SMALL)
    if package is None:
        return [built_in]
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}
    found = []
    if package == "mumps":
        options["mat_mumps_icntl_14"] = "100" if traits.constraints else "40"
        if traits.symmetric and traits.positive:
            cholesky = options | {"pc_type": "cholesky", "mat_mumps_icntl_14": "20"}
            found.append(Choice("Cholesky by mumps", "exact", cholesky))
    found.append(Choice(f"LU by {package}", "exact", options))
    if package == "mumps":
        found.append(
            Choice("LU by mumps with more room", "exact", options | {"mat_mumps_icntl_14": "1000"})
        )
    # Its solves have little overhead, but it is slow to factorise, and each rank does it all.
    limit = _BUILT_IN_FACTORS * (10 if traits.repeated and space.mesh.comm.size == 1 else 1)
    is_affordable = factorisation_work(space) <= limit and space.dim() <= limit / 1e3
    suits = (space.dim() <= _SMALL or is_affordable) and not traits.constraints
    return [built_in, *found] if suits else found


def _one_level(traits: Traits) -> Choice:
    if traits.symmetric:
        name, options = "CG with Jacobi", {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 500}
    elif traits.row_length > _LONG_ROWS and traits.skewness < 0.1:
        name = "BiCGStab with Jacobi"
        options = {"ksp_type": "bcgs", "pc_type": "jacobi", "ksp_max_it": 300}
    else:
        name = "BiCGStab with block ILU"
        options = {"ksp_type": "bcgs", "pc_type": "bjacobi", "ksp_max_it": 200}
    return Choice(name, "local", options, is_dear=False, is_light=True)


def _overlapping() -> Choice:
    options = {"ksp_type": "gmres", "ksp_gmres_restart": 200, "ksp_max_it": 1000, "pc_type": "asm"}
    options |= {
        "sub_pc_type": "ilu",
        "sub_pc_factor_levels": 1,
        "sub_pc_factor_shift_type": "nonzero",
    }
    return Choice("GMRES with overlapping ILU(1)", "local", options)


def _boomer(field: FunctionSpace) -> dict[str, Any]:
    options: dict[str, Any] = {"pc_type": "hypre", "pc_hypre_type": "boomeramg"}
    tuning = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": True}
    # One sweep each way keeps a cycle symmetric, at a third of the cost of PETSc's default.
    tuning["relax_type_down"] = "l1-Gauss-Seidel"
    tuning["relax_type_up"] = "backward-l1-Gauss-Seidel"
    if field.mesh.tdim == 3 and field.scalars[0].nodes.degree == 1:
        tuning |= {"agg_nl": 1, "agg_num_paths": 2}
    else:
        tuning["strong_threshold"] = 0.5 if field.mesh.tdim == 3 else 0.25
    return options | {f"pc_hypre_boomeramg_{key}": value for key, value in tuning.items()}


def algebraic_multigrid(field: FunctionSpace) -> dict[str, Any]:
    if len(field.scalars) == 1 and has_package("hypre"):
        return _boomer(field)
    return {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 3000}


def _multilevel(traits: Traits) -> Choice:
    fields = traits.fields.spaces
    options = krylov(traits) | {"ksp_max_it": 400}
    if len(fields) == 1:
        return Choice("multigrid", "multilevel", options | algebraic_multigrid(fields[0]))
    options |= {"ksp_type": "gmres", "ksp_gmres_restart": 100, "pc_type": "fieldsplit"}
    others = tuple(k for k in range(len(fields)) if k not in traits.constraints)
    splits: tuple[tuple[int, ...], ...] = tuple((k,) for k in range(len(fields)))
    if traits.constraints and others:
        splits = (others, traits.constraints)
        options |= {
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_fact_type": "lower",
            "pc_fieldsplit_schur_precondition": "selfp",
        }
    for index, members in enumerate(splits):
        block = (
            algebraic_multigrid(fields[members[0]]) if len(members) == 1 else {"pc_type": "gamg"}
        )
        if members == traits.constraints and not traits.repeated:
            block = {"pc_type": "jacobi"}  # a steady Schur complement is like a mass matrix
        block["ksp_type"] = "preonly"
        options |= {f"fieldsplit_{index}_{key}": value for key, value in block.items()}
    return Choice("a field split with multigrid", "multilevel", options, splits)
