"""Cases and their models from a few keys, and ways to look at them that compile little."""

from pathlib import Path

import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.utils.stacks import StackDict

from parfem.case.geometry import build_mesh
from parfem.case.load import load_case
from parfem.case.model.build import build_model
from parfem.fem.assemble import assemble

BASE = Path(__file__).with_name("poisson.toml")
INTERVAL = {"mesh.shape": "interval"}
TRANSIENT = {"time.end": 1}
HALVES = {"mesh.regions": {"left": "x < 0.5", "right": "x > 0.5"}}
VECTOR = {"fields.u.shape": "vector", "fields.u.equation": "-laplace(u) = 0"}


def equation(text):
    return {"fields.u.equation": text}


def case_of(*overrides):
    """Poisson's equation on 4 x 4 squares, with the overrides."""
    return load_case(BASE, {key: value for group in overrides for key, value in group.items()})


def model_of(*overrides, comm=MPI.COMM_WORLD):
    case = case_of(*overrides)
    return build_model(case, build_mesh(case, comm))


def value_at(expression, point):
    """An expression in coordinates and constants at a point, by UFL's own evaluation."""
    expression = expand_derivatives(expression)
    indices = np.ndindex(expression.ufl_shape)
    values = [float(expression.evaluate(tuple(point), {}, k, StackDict())) for k in indices]
    return np.reshape(values, expression.ufl_shape)


def residual_of(model):
    return assemble(model.residual).array.copy()


def prescribed(model):
    return np.concatenate([np.zeros(0, int), *(bc.unknowns for bc in model.bcs)])


def misfit(model):
    """The largest residual of the initial state in a free unknown, or of a prescribed value."""
    model.u.interpolate(model.initial)
    model.u.rate.interpolate(model.initial_rate)
    residual = residual_of(model)
    for bc in model.bcs:
        residual[bc.unknowns] = model.u.array[bc.unknowns] - bc.values()
    return max(model.mesh.comm.allgather(np.abs(residual).max(initial=0)))


def dense_jacobian(model):
    matrix = assemble(ufl.derivative(model.residual, model.u))
    return matrix.convert("dense").getDenseArray().copy()


def solve_linear(model):
    """Solve a small linear steady model on one rank, with no help from the solvers."""
    for bc in model.bcs:
        model.u.array[bc.unknowns] = bc.values()
    free = np.setdiff1d(np.arange(len(model.u.array)), prescribed(model))
    matrix = dense_jacobian(model)[np.ix_(free, free)]
    model.u.array[free] -= np.linalg.solve(matrix, residual_of(model)[free])
