"""A Gaussian process at the rows of a history, as a latent of the user's model."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_arc.graphs.rebuild import substitute
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.observations import distinct
from pymc_arc.model.problem import Problem
from pymc_arc.model.processes import Process

_NUDGE = 1e-8  # As a share of the prior's variance. It keeps a covariance positive definite.


def at_rows(
    model: pm.Model, problem: Problem, values: Sequence[np.ndarray], latents: dict[Tensor, Tensor]
) -> list[Tensor]:
    """Add each process's latent to a model, and return its value in each of some rows.

    ``latents`` has the model's variable for the symbol of each unknown.
    """
    by_name = dict(zip((x.name for x in problem.layout.symbols), values))
    found = []
    for process in problem.processes:
        places = [by_name[x.name] for x in process.reads]
        first, which = distinct(*places)
        mean, root = substitute(_conditional(problem, process, [x[first] for x in places]), latents)
        name = f"{process.name}_history_rotated_"
        normals = model.register_rv(pm.Normal.dist(shape=len(first)), name)
        found.append((mean + root @ normals)[which])
    return found


def _conditional(problem: Problem, process: Process, places: list[np.ndarray]) -> list[Tensor]:
    """Return its mean at some rows given the model's own, and a root of its covariance."""
    written, source, size = process.written, problem.source, len(places[0])
    new, old = [*map(pt.constant, places)], problem.layout.source.freeze(process.reads)

    def between(left: Sequence[Tensor], rows: int) -> Tensor:
        sides = dict(zip(process.left + process.right, [*left, *new]))
        return pt.broadcast_to(substitute([process.between], sides)[0], (rows, size))

    covariance, mean = between(new, size), pt.zeros(size)
    nudge = np.eye(size) * (_NUDGE * pt.diagonal(covariance).mean())
    if written.rows:
        held, root = source.symbols[written.variable], pt.linalg.cholesky(written.covariance)
        if written.form != "rotated":
            held = pt.linalg.solve_triangular(root, held - written.mean, lower=True)
        held, root = source.freeze([held, root])
        explained = pt.linalg.solve_triangular(root, between(old, written.rows), lower=True)
        mean, covariance = held @ explained, covariance - explained.T @ explained
    return [mean, pt.linalg.cholesky(covariance + nudge)]
