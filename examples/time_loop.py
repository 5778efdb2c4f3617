"""The stirred reaction with a time loop of your own, in the FEniCS manner."""

from pathlib import Path

from ufl import SpatialCoordinate, TestFunctions, as_vector, dot, exp, grad, split

import parfem

mesh = parfem.read_mesh(Path(__file__).parent / "meshes/disc.msh")
P1 = parfem.FunctionSpace(mesh, "P", 1)
W = parfem.MixedSpace(P1, P1)

u, u_old = parfem.Function(W), parfem.Function(W)
A, B = split(u)
A_old, B_old = split(u_old)
v, w = TestFunctions(W)

# A Constant can be given a new value at any time, and nothing is compiled again.
step, steps = 0.01, 500
dt = parfem.Constant(mesh, step)
eps = parfem.Constant(mesh, 0.1)
K = parfem.Constant(mesh, 10)

x, y = SpatialCoordinate(mesh)
beta = 5 * as_vector([-y, x])
feed_A = exp(-50 * ((x + 0.75) ** 2 + y**2))
feed_B = exp(-50 * ((x - 0.75) ** 2 + y**2))
rate = K * A * B**2

# One step of backward Euler.
dx = mesh.dx(degree=4)
F = (
    ((A - A_old) / dt + dot(beta, grad(A)) + rate - feed_A) * v * dx
    + ((B - B_old) / dt + dot(beta, grad(B)) + 2 * rate - feed_B) * w * dx
    + eps * (dot(grad(A), grad(v)) + dot(grad(B), grad(w))) * dx
)

with parfem.TimeSeries("time_loop.xdmf") as series:
    for n in range(1, steps + 1):
        parfem.solve(F == 0, u)
        u_old.assign(u)
        if n % 10 == 0:
            series.write(n * step, A=u.sub(0), B=u.sub(1))

# Every rank takes part in an integral, and gets the whole of it.
total_A, total_B = parfem.assemble(A * dx), parfem.assemble(B * dx)
if mesh.comm.rank == 0:
    print(f"total A = {total_A:.7f}, total B = {total_B:.7f}")
    print("draw it with: parfem plot time_loop.xdmf")
