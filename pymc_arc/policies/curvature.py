"""The curvature C of a round's value: a change Δ in the expected rewards f gains Δᵀ C Δ / 2.

The *leaders* are the available arms with the largest f, and π shares one unit equally among them.
Arm j's *gap* is f_j - max f, and s_j is the posterior sd of its reward less the leaders'. With ν
and η the gradient and the Hessian of the smooth maximum S,

    C = Jᵀ η(y) J / Z,    J = diag(a) (I - 1 πᵀ),    y_j = gap_j / λ_j.

                        λ_j      a_j        Z
    One temperature     λ        1 / √λ     1           This is the paper's η / λ.
    One for each arm    c s_j    1 / √s_j   max ν(y)    This is the default.

There are K arms, and a C for each of R rounds. Arrays are (R, K) unless a comment says otherwise.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt

from pymc_arc.floats import TIE, TINY
from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.types import Tensor
from pymc_arc.policies.smooth_max import SmoothMax, derivatives, shannon

# y is cut off here, and an arm that is not available is put here. It is a round number at which ν
# is as good as zero, though exp(2y) does not yet underflow.
LEAST_Y = -200.0
# Any number of candidates that are alike count as this many arms. On a pricing problem, values from
# 1 to 3 gave the same regret.
_CROWD = np.float64(1.5)


class Smoothing(NamedTuple):
    """The smooth maximum, and how wide it is."""

    smooth_max: SmoothMax  # S.
    per_arm: bool  # Whether each arm has its own temperature.
    width: Tensor  # If so, c, as (R, 1). If not, λ.
    in_space: bool = False  # Whether the arms are candidates in a space, so that many are alike.


class ShannonCurvature(NamedTuple):
    """C under Shannon's entropy, where its quadratic form is that of diag(w) + π gᵀ - κ q qᵀ."""

    w: Tensor
    pi: Tensor
    g: Tensor
    kappa: Tensor  # (R, 1)
    q: Tensor

    def diagonal(self) -> Tensor:
        return self.w + self.pi * self.g - self.kappa * self.q * self.q


class DenseCurvature(NamedTuple):
    """C written out, as any other smooth maximum needs."""

    matrix: Tensor  # (R, K, K)

    def diagonal(self) -> Tensor:
        return pt.diagonal(self.matrix, axis1=1, axis2=2)


Curvature: TypeAlias = ShannonCurvature | DenseCurvature


def leaders(f: Tensor, available: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gaps and π. ``f`` is (K,), or (R, K) if each round has its own context."""
    top = pt.switch(available, f, -np.inf).max(axis=1, keepdims=True)
    leads = (available & (f >= top - TIE * abs(top))).astype("float64")
    return f - top, leads * (1 / _over_arms(leads))


def curvature(
    gap: Tensor,
    gap_variance: Tensor,
    pi: Tensor,
    available: Tensor,
    smoothing: Smoothing,
    G: Tensor | None = None,
) -> tuple[Curvature, Tensor]:
    """Return C, and the temperature of a randomised draw: Σ_j ν_j λ_j in the present round.

    ``gap_variance`` is s². For coupled arms, ``G`` has the slopes of the gaps in a standard normal
    vector, from which it is seen which candidates of a space are alike.
    """
    smooth_max, per_arm, width, in_space = smoothing
    in_play = available & (pi < 1)  # A sole leader's row of J is zero.
    if per_arm:
        in_play &= gap_variance > 0
        s = pt.sqrt(pt.switch(in_play, gap_variance, 1.0))
        lambda_j = pt.switch(in_play, width * s, 0.0)
        scaled_gap = pt.switch(in_play, gap / (width * s), pt.switch(pi > 0, 0.0, LEAST_Y))
        a = pt.switch(in_play, 1 / pt.sqrt(s), 0.0)
        a_squared = pt.switch(in_play, 1 / s, 0.0)
    else:
        lambda_j = width
        scaled_gap = pt.switch(available, gap / width, LEAST_Y)
        a = in_play / pt.sqrt(width)
        a_squared = a * a
    y = pt.maximum(scaled_gap, LEAST_Y)

    if smooth_max is not shannon:
        y_of_round = pt.dvector()
        nu, eta = vectorised(derivatives(smooth_max, y_of_round), {y_of_round: y})
        J = a[:, :, None] * (pt.eye(pi.shape[1]) - pi[:, None])
        Z = nu.max(axis=1)[:, None, None] if per_arm else 1.0
        return DenseCurvature(J.mT @ eta @ J / Z), (nu * lambda_j)[0].sum()

    # Under Shannon's entropy, ν = e / Σ e and η = diag(ν) - ν νᵀ. A leader's e is 1. So
    #     w = ν a² / Z,    g = π Σ w - 2 w,    q = Jᵀ e,    κ = (max ν)² / Z.
    e = pt.exp(y)
    if per_arm and in_space and G is not None:
        e *= _share_of_an_arm(pt.switch(in_play, e * s, 0.0), G, a_squared)
    max_nu = 1 / _over_arms(e)
    max_nu_over_Z = 1.0 if per_arm else max_nu
    w = e * a_squared * max_nu_over_Z
    g = pi * _over_arms(w) - 2 * w
    ea = e * a
    q = ea - pi * _over_arms(ea)
    return ShannonCurvature(w, pi, g, max_nu * max_nu_over_Z, q), (e * lambda_j * max_nu)[0].sum()


def _share_of_an_arm(stake: Tensor, G: Tensor, inverse_s: Tensor) -> Tensor:
    """Return the share of an arm that each candidate counts as.

    These shares keep L from growing with how finely a space is sampled.

    Candidate j adds to L roughly in proportion to its stake, e_j s_j. With r_jk the correlation of
    two candidates' gaps,

        crowd_j = Σ_k stake_k r_jk²,    share_j = min(1, _CROWD × stake_j / crowd_j).

    ``G`` is (R, K, k); or (K, k), and then the present round's crowds stand for all.
    """
    by_round = G.ndim == 3
    unit = G * (inverse_s if by_round else inverse_s[0])[..., None]  # r = unit unitᵀ
    gram = (unit * (stake if by_round else stake[0])[..., None]).mT @ unit
    crowd = ((unit @ gram) * unit).sum(axis=-1)
    return pt.switch(stake > 0, pt.minimum(_CROWD * stake / (crowd + TINY), 1.0), 1.0)


def _over_arms(values: Tensor) -> Tensor:
    """Return each round's sum over the arms, as (R, 1)."""
    return values.sum(axis=1, keepdims=True)
