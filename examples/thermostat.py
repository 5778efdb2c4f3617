"""A thermostat switches a heater on and off: `evolve` with a callback."""

from ufl import TestFunction, dot, dx, grad

import parfem

mesh = parfem.grid_mesh([32, 32])
mesh.name_region("heater", lambda x: (x[0] < 0.25) & (x[1] < 0.25))
V = parfem.FunctionSpace(mesh, "P", 1)
T, v = parfem.Function(V, name="T"), TestFunction(V)

# The plate loses heat through its faces, and its edges are insulated.
power = parfem.Constant(mesh, 16)
F = (parfem.Dt(T) + T) * v * dx + 0.5 * dot(grad(T), grad(v)) * dx - power * v * mesh.dx("heater")

sensor = parfem.Probe(T, mesh, [0.5, 0.5])
switches = []


def thermostat(t: float) -> None:
    """Called on every rank after every step. What it changes holds from then on."""
    reading, is_on = sensor()[0], power.value > 0
    if reading > 0.55 if is_on else reading < 0.45:
        power.assign(0 if is_on else 16)
        switches.append(t)


with parfem.TimeSeries("thermostat.xdmf") as series:
    for t in parfem.evolve(F, T, end=3, step=0.01, every=0.1, callback=thermostat):
        series.write(t, T)

mean = parfem.assemble(T * dx)
if mesh.comm.rank == 0:
    print("switched at t =", ", ".join(f"{t:.2f}" for t in switches))
    print(f"mean temperature at the end: {mean:.6f}")
    print("draw it with: parfem plot thermostat.xdmf")
