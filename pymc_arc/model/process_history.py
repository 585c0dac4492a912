"""Add a Gaussian process at the rows of a history to the user's model, as a further latent."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_arc.graphs.rebuild import substitute
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.observations import distinct
from pymc_arc.model.problem import Problem
from pymc_arc.model.processes import Process

# This share of the prior's variance is added to a covariance's diagonal, so that rounding leaves it
# positive definite. It is about the square root of a float's precision.
_NUDGE = 1e-8


def at_rows(
    model: pm.Model, problem: Problem, values: Sequence[np.ndarray], latents: dict[Tensor, Tensor]
) -> list[Tensor]:
    """Add each process's latent to a model, and return its value in each of some rows.

    ``values`` are those of the layout's symbols in the rows, and ``latents`` has the model's
    variable for the symbol of each unknown. Rows with equal inputs share one value.
    """
    by_name = dict(zip((x.name for x in problem.layout.symbols), values))
    by_process = []
    for process in problem.processes:
        places = [by_name[x.name] for x in process.reads]
        first, which = distinct(*places)
        mean, root = substitute(_conditional(problem, process, [x[first] for x in places]), latents)
        name = f"{process.name}_history_rotated_"
        normals = model.register_rv(pm.Normal.dist(shape=len(first)), name)
        by_process.append((mean + root @ normals)[which])
    return by_process


def _conditional(problem: Problem, process: Process, places: list[np.ndarray]) -> list[Tensor]:
    """Return a process's mean at new rows given the model's own, and a root of its covariance.

    With L Lᵀ = K(old, old), and the whitened values z = L⁻¹ (f(old) - its mean function):

        A = L⁻¹ K(old, new)                 (old, new)
        mean = z A                          (new,)
        covariance = K(new, new) - Aᵀ A     (new, new)
    """
    written, source, size = process.written, problem.source, len(places[0])
    new, old = [*map(pt.constant, places)], problem.layout.source.freeze(process.reads)

    def between(left: Sequence[Tensor], rows: int) -> Tensor:
        sides = dict(zip(process.left + process.right, [*left, *new]))
        return pt.broadcast_to(substitute([process.between], sides)[0], (rows, size))

    mean, covariance = pt.zeros(size), between(new, size)
    nudge = np.eye(size) * (_NUDGE * pt.diagonal(covariance).mean())
    if written.rows:
        z, L = source.symbols[written.variable], pt.linalg.cholesky(written.covariance)
        if written.form != "rotated":  # A rotated variable is already whitened.
            z = pt.linalg.solve_triangular(L, z - written.mean, lower=True)
        z, L = source.freeze([z, L])
        A = pt.linalg.solve_triangular(L, between(old, written.rows), lower=True)
        mean, covariance = z @ A, covariance - A.T @ A
    return [mean, pt.linalg.cholesky(covariance + nudge)]
