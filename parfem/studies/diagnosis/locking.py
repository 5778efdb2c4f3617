"""Whether a field lives among the few soft modes of an otherwise far stiffer operator."""

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives

from parfem.case.model.build import Model
from parfem.fem.function import Function
from parfem.studies.couplings import couplings
from parfem.studies.diagnosis.cells import cell_means, cell_sizes, domain_of, total


def stiffness_ratio(model: Model, name: str) -> float:
    """How much more energy an arbitrary function has than the solution, for the same gradient.

    It is about 1 unless a large coefficient nearly imposes a constraint, such as no change of
    volume or no shear. Elements that cannot meet that constraint lock. Collective.
    """
    mesh, field, terms = model.mesh, model.fields[name], couplings(model, with_rates=False).in_cells
    if terms.get((name, name), 0) < 2:
        return 1.0
    test, trial = Function(model.u.space), Function(model.u.space)
    own, degree = field.same_part_of(test), 2 * model.case.fields[name].degree
    # Terms of lower order may cancel the flux, as in a wave, and that is no constraint.
    (argument,) = model.residual.arguments()
    flux_only = {ufl.grad(argument): ufl.grad(test), argument: ufl.zero(*argument.ufl_shape)}

    def energies() -> NDArray[np.float64]:
        found = np.zeros(mesh.owned_cells)
        for integral in model.residual.integrals_by_type("cell"):
            tangent = expand_derivatives(ufl.derivative(integral.integrand(), model.u, trial))
            means = cell_means(mesh, ufl.replace(tangent, flux_only), degree)
            found += means * domain_of(mesh, integral)[: mesh.owned_cells, 0]
        return abs(found)

    def slopes() -> NDArray[np.float64]:
        return cell_means(mesh, ufl.inner(ufl.grad(own), ufl.grad(own)), degree)

    for k, part in enumerate(field.space.scalars):
        noise = 43758.5453 * np.sin(12.9898 * part.nodes.identities() + 78.233 * k) % 1 - 0.5
        test.array[part.owned] = trial.array[part.owned] = noise
    stiffness = energies() / np.maximum(slopes(), np.finfo(float).tiny)

    own.assign(field)
    for other, function in model.fields.items():
        # A constraint may tie two fields, as shear does a deflection and a rotation.
        if all(terms.get(pair, 0) > 0 for pair in ((name, other), (other, name), (other, other))):
            function.same_part_of(trial).assign(function)
    sizes = cell_sizes(mesh)
    actual = total(mesh, sizes * energies())
    return total(mesh, sizes * stiffness * slopes()) / actual if actual else 1.0
