"""A parameter sweep on sub-communicators: how much of a catalyst rod is put to use."""

from mpi4py import MPI
from ufl import TestFunction, dot, dx, grad

import parfem

MODULI = [0.5, 1, 2, 4, 8, 16]  # Thiele's: the square root of reaction over diffusion
RANKS_PER_GROUP = 2

world = MPI.COMM_WORLD
group, last_group = world.rank // RANKS_PER_GROUP, (world.size - 1) // RANKS_PER_GROUP
comm = world.Split(group)

# All that is made from this mesh is collective over its group alone. To sweep a case file
# instead, call parfem.run(path, {"define.NAME": value}, output=folder, comm=comm).
mesh = parfem.round_mesh(2, radius=1, size=0.05, comm=comm, order=2)
V = parfem.FunctionSpace(mesh, "P", 2)
c, v = parfem.Function(V), TestFunction(V)
modulus = parfem.Constant(mesh, 1)
F = dot(grad(c), grad(v)) * dx + modulus**2 * c * v * dx
surface = parfem.DirichletBC(V, 1, "wall")
area = parfem.assemble(1 * mesh.dx())

found = {}
for value in MODULI[group :: last_group + 1]:
    modulus.assign(value)
    parfem.solve(F == 0, c, surface)
    found[value] = parfem.assemble(c * dx) / area

effectiveness = {value: share for part in world.allgather(found) for value, share in part.items()}
if world.rank == 0:
    print("modulus  effectiveness")
    for value in MODULI:
        print(f"{value:7}  {effectiveness[value]:.6f}")
