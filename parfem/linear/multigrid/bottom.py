"""Solvers of a stored matrix of one field, as they end a cycle. All of it is collective."""

from petsc4py import PETSc

from parfem.fem.sparsity import Matrix
from parfem.linear.field_norms import rigid_motions
from parfem.linear.multigrid.meshes import MeshCycle
from parfem.linear.nullspace import near_null_space
from parfem.linear.options import in_force
from parfem.linear.selection import Choice, Traits, algebraic_multigrid, for_bottom


def bottom_solver(above: Traits, prefix: str, may_coarsen: bool, matrix: Matrix) -> PETSc.KSP:
    choice = for_bottom(matrix, above, may_coarsen)
    ksp = PETSc.KSP().create(matrix.pattern.rows.mesh.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix.as_petsc())
    with in_force(choice.options, prefix):
        ksp.setFromOptions()
        equip_multigrid(ksp, choice, matrix)
        ksp.setUp()
        ksp.getPC().setUpOnBlocks()
    return ksp


def equip_multigrid(ksp: PETSc.KSP, choice: Choice, matrix: Matrix) -> None:
    space = matrix.pattern.rows
    if choice.coarsens_mesh:
        prefix = f"{ksp.getOptionsPrefix() or ''}mesh_"
        ksp.getPC().setPythonContext(MeshCycle(matrix, algebraic_multigrid(space), prefix))
    elif choice.reach == "multilevel":
        matrix.as_petsc().setNearNullSpace(near_null_space(rigid_motions(space), space))
