"""A Gaussian that stands in for any prior, on the unconstrained scale."""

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

_DRAWS = 500


def exact_prior(problem: Problem) -> Rooted | None:
    """The prior, if it is Gaussian."""
    latents = problem.latents
    if all_are(latents, pm.Normal | pm.MvNormal) and not any(x.constrained for x in latents):
        with suppress(Declined):
            return gaussian_prior(latents)
    return None


def stand_in(density: Density) -> GaussianPrior:
    """It is silent on unknowns that are discrete, or whose prior cannot be drawn from."""
    with suppress(ModelError):
        if exact := exact_prior(density.problem):
            return GaussianPrior.of(exact)
    with np.errstate(all="ignore"):
        points = density.partial_prior_draws(_DRAWS, np.random.default_rng(0))
        m, sd = points.mean(axis=0), points.std(axis=0)
    [told] = np.nonzero(np.isfinite(sd) & (sd > 0))
    standard = (points[:, told] - m[told]) / sd[told]
    correlation = standard.T @ standard / _DRAWS
    correlation[np.abs(correlation) < 5 / np.sqrt(_DRAWS)] = 0.0  # That much may be chance.
    values, vectors = np.linalg.eigh(correlation)
    whiten = np.zeros((len(told), density.size))
    whiten[:, told] = (vectors / np.sqrt(np.maximum(np.abs(values), 0.01))).T / sd[told]
    return GaussianPrior(np.where(np.isfinite(m), m, 0.0), whiten, len(told))
