"""The mean and covariance of a prior that is jointly Gaussian."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.linalg
from pymc.distributions.multivariate import ZeroSumNormalRV

from pymc_arc import limits
from pymc_arc.beliefs import roots
from pymc_arc.beliefs.conjugate.block import require_positive
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.errors import ModelError
from pymc_arc.graphs.coefficients import Coefficients
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.source import Latent

PRIORS = pm.Normal | pm.MvNormal | ZeroSumNormalRV


def centre_and_scale(latent: Latent) -> tuple[Tensor, Tensor]:
    """Return a Gaussian prior's mean, and its sd or covariance."""
    first, second = latent.parameters
    if isinstance(latent.prior.owner.op, ZeroSumNormalRV):
        return pt.zeros(()), first
    return first, second


def _noise_root(latent: Latent, scale: np.ndarray) -> np.ndarray:
    """Return a root of a latent's covariance about its prior mean, (size, size)."""
    op, shape = latent.prior.owner.op, latent.shape
    if isinstance(op, pm.MvNormal):
        covariances = np.broadcast_to(scale, (*shape, shape[-1])).reshape(-1, shape[-1], shape[-1])
        try:
            with np.errstate(invalid="ignore"):
                return scipy.linalg.block_diag(*map(roots.square_root, covariances))
        except np.linalg.LinAlgError:
            raise ModelError(
                f"The covariance of {latent.name!r} is not positive definite."
            ) from None
    require_positive(latent, scale)
    root = np.diag(np.broadcast_to(scale, shape).astype(float).ravel()).reshape(-1, *shape)
    for axis in range(op.ndim_supp):  # Only a ZeroSumNormal has any.
        root = root - root.mean(axis=-1 - axis, keepdims=True)
    return root.reshape(latent.size, -1).T


def gaussian_prior(latents: Sequence[Latent]) -> roots.Rooted:
    """Return the joint prior of some Gaussian latents, flattened and joined, or decline.

    A latent's mean may be affine in the earlier ones: ``offset + matrix @ theta``. It then has the
    mean ``offset + matrix @ m``, and its rows of the root are ``matrix @ root`` plus its own noise.
    """
    symbols = [x.symbol for x in latents]
    size = sum(x.size for x in latents)
    for latent in latents:
        centre, scale = centre_and_scale(latent)
        if parents := used([scale], symbols):
            raise Declined(f"the prior scale of {latent.name!r} depends on {parents[0].name!r}")
        if operation := nonlinearity(centre, symbols):
            raise Declined(f"the prior mean of {latent.name!r} is not affine: it uses {operation}")
    limits.require(size, limits.CORRELATED_PARAMETERS, "correlated parameters")
    m, root, start = np.zeros(size), np.zeros((size, size)), 0
    for latent in latents:
        centre, scale = centre_and_scale(latent)
        span = slice(start, start + latent.size)
        if used([centre], symbols):
            matrix, offset = Coefficients(centre, symbols, []).affine([], latent.shape)
            matrix = matrix.reshape(latent.size, size)
            m[span], root[span] = offset.ravel() + matrix @ m, matrix @ root
        else:
            m[span] = np.broadcast_to(evaluate(centre)[0], latent.shape).ravel()
        root[span, span] = _noise_root(latent, evaluate(scale)[0])
        start += latent.size
    return roots.Rooted(m, root)
