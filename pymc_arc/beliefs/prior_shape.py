"""A Gaussian on the unconstrained scale that stands in for any prior when it is widened."""

from contextlib import suppress

import numpy as np
import pymc as pm

from pymc_arc.beliefs.conjugate.block import all_are
from pymc_arc.beliefs.conjugate.gaussian_prior import gaussian_prior
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.widening import GaussianPrior
from pymc_arc.errors import ModelError
from pymc_arc.model.density import Density
from pymc_arc.model.problem import Problem

# All three are round numbers that were not tuned.
_DRAWS = 500  # How many prior draws give the moments. An sd is then within about 3%.
_CHANCE_CORRELATION = 5 / np.sqrt(_DRAWS)  # A smaller one is within 5 standard errors of zero.
_LEAST_EIGENVALUE = 0.01  # Zeroing some correlations may leave a matrix that is nearly singular.


def exact_prior(problem: Problem) -> Rooted | None:
    """Return the prior if it is jointly Gaussian, and otherwise None."""
    latents = problem.latents
    if all_are(latents, pm.Normal | pm.MvNormal) and not any(x.constrained for x in latents):
        with suppress(Declined):
            return gaussian_prior(latents)
    return None


def stand_in(density: Density) -> GaussianPrior:
    """Return the prior if it is Gaussian, and otherwise a Gaussian with the moments of its draws.

    That is flat in any unknown that is discrete, or whose prior cannot be drawn from.
    """
    with suppress(ModelError):
        if exact := exact_prior(density.problem):
            return GaussianPrior.of(exact)
    with np.errstate(all="ignore"):
        points = density.partial_prior_draws(_DRAWS, np.random.default_rng(0))
        m, sd = points.mean(axis=0), points.std(axis=0)
    [drawn] = np.nonzero(np.isfinite(sd) & (sd > 0))
    standard = (points[:, drawn] - m[drawn]) / sd[drawn]
    correlation = standard.T @ standard / _DRAWS
    correlation[np.abs(correlation) < _CHANCE_CORRELATION] = 0.0
    values, vectors = np.linalg.eigh(correlation)
    values = np.maximum(np.abs(values), _LEAST_EIGENVALUE)
    whiten = np.zeros((len(drawn), density.size))
    whiten[:, drawn] = (vectors / np.sqrt(values)).T / sd[drawn]
    return GaussianPrior(np.where(np.isfinite(m), m, 0.0), whiten, len(drawn))
