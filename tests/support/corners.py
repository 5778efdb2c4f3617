"""Laplace's equation at a re-entrant corner, where u = r^(2/3) sin(2 theta / 3)."""

import math

import numpy as np
import ufl

from parfem.fem.assemble import assemble
from parfem.fem.boundary import DirichletBC
from parfem.fem.function import Function
from parfem.fem.space import FunctionSpace
from parfem.nonlinear.steady import SteadyProblem


def singular(mesh):
    x, y, *_ = ufl.SpatialCoordinate(mesh)
    # Measured from the bisector, so that the cut of atan2 lies outside the domain.
    theta = ufl.atan2(-x - y, y - x) + 0.75 * math.pi
    return (x * x + y * y) ** (1 / 3) * ufl.sin(2 / 3 * theta)


def corner_problem(mesh):
    space = FunctionSpace(mesh)
    u, v = Function(space), ufl.TestFunction(space)
    return ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, u, [DirichletBC(space, singular(mesh))]


def corner_error(u):
    mesh = u.space.mesh
    return math.sqrt(assemble(ufl.grad(u - singular(mesh)) ** 2 * mesh.dx(degree=6)))


def solved(form, u, bcs):
    SteadyProblem(form, u, bcs, 1e-11).solve()
    return form, u, bcs


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]
