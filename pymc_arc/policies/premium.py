"""ARC's learning function L, as graphs: the paper's definition, and its short form on factors.

With S_λ(a) = λ S(a / λ), L is the second-order change in S_λ(f) over one pull of each arm. ν and
η are the gradient and the Hessian of S. There are K arms, and L is averaged over R rounds: the
present one, and those that stand in for the future. Arrays by round and arm are (R, K).
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad, jacobian

from pymc_arc.beliefs.coordinates import Dynamics
from pymc_arc.beliefs.reward_dynamics import Coupled, Separate
from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.symbols import product_of_rows, row_squares
from pymc_arc.graphs.types import Tensor
from pymc_arc.policies.smooth_max import SmoothMax, derivatives, shannon

FAR = -200.0  # Arms this many temperatures behind the leader all count as hopeless.
# Any number of candidates that are alike count as so many arms. In pricing, 1 to 3 lost the same.
_CROWD = np.float64(1.5)


class Smoothing(NamedTuple):
    smooth_max: SmoothMax
    per_arm: bool  # Whether arm j has its own temperature c s_j, where s_j is the sd of its gap.
    width: Tensor  # That c for each round, as a column; or else λ.
    crowded: bool = False  # Whether the arms are candidates, of which many may be all but the same.


class Learning(NamedTuple):
    gain: Tensor  # L, by arm.
    temperature: Tensor  # That of a randomised draw.


class Rest(NamedTuple):
    """A part of each arm's worth that its factors leave out. It counts as independent of them."""

    variance: Tensor  # (K,)
    step: Tensor  # (K pulled, K) The variance of the change in its mean.


def general(dynamics: Dynamics, temperature: Tensor, smooth_max: SmoothMax) -> Tensor:
    """The definition: L_i = <B, b_i> + <M, mu_i> + <Sigma, σσᵀ_i> / 2, where B, M and Sigma are
    the derivatives of S_λ(f) in d, in m, and twice in m.
    """
    m, d, f, mu, covariance, b = dynamics
    value = temperature * smooth_max((f - disconnected_grad(f.max())) / temperature)
    slope_m, slope_d = pt.grad(value, [m, d], disconnected_inputs="ignore")
    curvature = jacobian(slope_m, m, disconnected_inputs="ignore", vectorize=True)
    return (
        (slope_d * b).sum(axis=tuple(range(1, b.ndim)))
        + (slope_m * mu).sum(axis=1)
        + (curvature * covariance).sum(axis=(1, 2)) / 2
    )


def _total(x: Tensor) -> Tensor:
    return x.sum(axis=1, keepdims=True)


def _leaders(f: Tensor, available: Tensor) -> tuple[Tensor, Tensor]:
    """Return each arm's gap to the largest available f, and π: equal shares for the leaders."""
    top = pt.switch(available, f, -np.inf).max(axis=1, keepdims=True)
    leads = (available & (f >= top - 1e-13 * abs(top))).astype("float64")
    return f - top, leads * (1 / _total(leads))


class _Curvature(NamedTuple):
    """In each round, the matrix C such that a change Δ in f gains Δᵀ C Δ / 2.

    It is ``dense``, or else diag(w) + π gᵀ - κ q qᵀ.
    """

    w: Tensor
    g: Tensor
    q: Tensor
    kappa: Tensor
    dense: Tensor | None
    temperature: Tensor

    def diagonal(self, pi: Tensor) -> Tensor:
        if self.dense is None:
            return self.w + pi * self.g - self.kappa * self.q * self.q
        return pt.diagonal(self.dense, axis1=1, axis2=2)


def _independent_gaps(variance: Tensor, pi: Tensor) -> Tensor:
    """Return the variance of each arm's gap to the leaders, if the arms are independent."""
    return variance * (1 - 2 * pi) + _total(pi * pi * variance)


def _curvature(
    gap: Tensor,
    variance: Tensor,
    pi: Tensor,
    available: Tensor,
    smoothing: Smoothing,
    centred: Tensor | None = None,
) -> _Curvature:
    """C = Mᵀ η(y) M, where M = diag(a) (I - 1 πᵀ) takes each change less the leaders', times a.

    With one temperature, y = gap / λ and a = 1 / √λ, so that C is the paper's η / λ. With one for
    each arm, y_j = gap_j / (c s_j) and a_j = 1 / √s_j, and C is divided by max ν.
    """
    smooth_max, per_arm, width, crowded = smoothing
    in_play = available & (pi < 1)  # A sole leader's change is nothing, less the leaders'.
    if per_arm:
        in_play &= variance > 0
        s = pt.sqrt(pt.switch(in_play, variance, 1.0))
        y = pt.switch(in_play, gap / (width * s), pt.switch(pi > 0, 0.0, FAR))
        a_squared, own = pt.switch(in_play, 1 / s, 0.0), pt.switch(in_play, width * s, 0.0)
        a = pt.switch(in_play, 1 / pt.sqrt(s), 0.0)
    else:
        y, a, own = pt.switch(available, gap / width, FAR), in_play / pt.sqrt(width), width
        a_squared = a * a
    y = pt.maximum(y, FAR)
    if smooth_max is not shannon:
        nu, eta = vectorised(derivatives(smooth_max, point := pt.dvector()), {point: y})
        moves = a[:, :, None] * (pt.eye(pi.shape[1]) - pi[:, None])
        dense = moves.mT @ eta @ moves / (nu.max(axis=1)[:, None, None] if per_arm else 1.0)
        return _Curvature(None, None, None, None, dense, (nu * own)[0].sum())
    # Under Shannon's entropy ν is e over its sum, and η = diag(ν) - ν νᵀ. The largest e is 1.
    e = pt.exp(y)
    if per_arm and crowded and centred is not None:
        e *= _share_of_crowd(pt.switch(in_play, e * s, 0.0), centred, a_squared)
    norm = 1 / _total(e)
    scale = 1.0 if per_arm else norm
    w, q = e * a_squared * scale, e * a
    q = q - pi * _total(q)
    return _Curvature(w, pi * _total(w) - 2 * w, q, norm * scale, None, (e * own * norm)[0].sum())


def _share_of_crowd(stake: Tensor, centred: Tensor, inverse_sd: Tensor) -> Tensor:
    """Return the share of an arm that each candidate counts as, so that L does not grow with how
    finely a space is sampled.

    Candidate j adds about its ``stake`` v_j to L. Its crowd is Σ_k v_k r_jk², where r is the
    correlation of their gaps to the leader, and it counts as at most _CROWD × v_j over that.
    """
    by_round = centred.ndim == 3
    unit = centred * (inverse_sd if by_round else inverse_sd[0])[..., None]
    gram = (unit * (stake if by_round else stake[0])[..., None]).mT @ unit
    crowd = ((unit @ gram) * unit).sum(axis=-1)
    return pt.switch(stake > 0, pt.minimum(_CROWD * stake / (crowd + 1e-300), 1.0), 1.0)


def separate(
    arms: Separate,
    available: Tensor,
    smoothing: Smoothing,
    lasting: Tensor | None,
    rest: Rest | None = None,
) -> Learning:
    """For independent arms a step moves one f, so only the diagonal of C counts: O(R K)."""
    gap, pi = _leaders(arms.mean, available)
    variance = arms.variance if rest is None else arms.variance + rest.variance
    c = _curvature(gap, _independent_gaps(variance, pi), pi, available, smoothing)
    by_arm = c.diagonal(pi).sum(axis=0) * (0.5 / available.shape[0])
    gain = arms.of_seen(by_arm if lasting is None else by_arm * lasting) * arms.step
    if arms.links is not None:
        gain = pt.zeros_like(arms.mean)[arms.links.pulled].inc(gain)
    return Learning(gain if rest is None else gain + rest.step @ by_arm, c.temperature)


def _mix(weights: Tensor, rows: Tensor) -> Tensor:
    """Return each round's weighted sum of rows by arm, which may be the same in all rounds."""
    return weights @ rows if rows.ndim == 2 else (weights[:, :, None] * rows).sum(axis=1)


def _gap_variance(centred: Tensor, pi: Tensor) -> Tensor:
    """Return that of each arm's reward less the leaders'."""
    if centred.ndim == 3:
        return row_squares(centred)
    leaders = pi @ centred
    return row_squares(centred) - 2 * (leaders @ centred.T) + row_squares(leaders)[:, None]


def coupled(
    arms: Coupled,
    available: Tensor,
    smoothing: Smoothing,
    lasting: Tensor | None,
    pending: Tensor | None,
    few: bool,
    rest: Rest | None = None,
) -> Learning:
    """For arms that share parameters, each row of evidence moves f by ``loadings @ signal``.

    ``pending`` are the rows of evidence that are on their way.
    """
    gap, pi = _leaders(arms.mean, available)
    # What all arms share cancels in C. Taking it out first keeps the digits of what is left.
    by_round = arms.loadings.ndim == 3
    centred = arms.loadings - (
        _mix(pi, arms.loadings)[:, None] if by_round else pi[0] @ arms.loadings
    )
    left, evidence = centred, arms.evidence
    if pending is not None:
        left, evidence = _after_evidence(pending, centred, evidence)
    variance, alike = _gap_variance(left, pi), left
    if rest is not None:  # In a crowd, the rests count as one more direction that all share.
        variance += _independent_gaps(rest.variance, pi)
        column = pt.zeros_like(left[..., :1]) + pt.sqrt(rest.variance)[:, None]
        alike = pt.concatenate([left, column], axis=-1)
    c = _curvature(gap, variance, pi, available, smoothing, alike)
    signals, noise = _signals(evidence, arms.evidence.type.shape[1] == 1)
    if lasting is not None:  # That is a map of z itself.
        left, signals = centred, signals[:, : lasting.shape[0]] @ lasting
    gains = _quadratic(c, pi, left, signals, few) / noise
    if arms.evidence.type.shape[1] != 1:
        gains = gains.reshape((arms.evidence.shape[0], -1)).sum(axis=1)
    if rest is not None:
        gains += rest.step @ c.diagonal(pi).sum(axis=0)
    return Learning(gains * (0.5 / available.shape[0]), c.temperature)


def _quadratic(c: _Curvature, pi: Tensor, centred: Tensor, signals: Tensor, few: bool) -> Tensor:
    """Return, for each signal, the sum over the rounds of Δᵀ C Δ, where Δ = centred @ signal.

    Unless the arms are ``few``, no K by K product is formed.
    """
    moves, by_round = product_of_rows(centred, signals.T), centred.ndim == 3
    if c.dense is not None:
        return ((c.dense @ moves) * moves).sum(axis=(0, 1))

    def along(weights: Tensor) -> Tensor:
        return _mix(weights, moves) if few else _mix(weights, centred) @ signals.T

    w = c.w if by_round else c.w.sum(axis=0)
    if few:
        diagonal = (w[..., None] * moves * moves).sum(axis=tuple(range(w.ndim)))
    else:
        flat = centred.reshape((-1, signals.shape[1]))
        diagonal = ((signals @ ((flat.T * w.ravel()) @ flat)) * signals).sum(axis=1)
    cross = 0.0 if by_round else along(pi) * along(c.g)  # Centring by round made along(pi) zero.
    return diagonal + (cross - c.kappa * along(c.q) ** 2).sum(axis=0)


def _after_evidence(a: Tensor, *slopes: Tensor) -> list[Tensor]:
    """Return slopes in z as slopes in what is still unknown once ``a @ z + noise`` has been seen.

    With the coefficients c = x Aᵀ (I + A Aᵀ)⁻¹, what is left of x z is (x - c A) z - c noise. An
    error in c changes its variance only to second order, so this holds under the vaguest prior. It
    costs little when A has few rows.
    """
    lower = _root_of_total(a)
    half = pt.linalg.solve_triangular(lower, a, lower=True, b_ndim=2)
    gain = pt.linalg.solve_triangular(lower.T, half, lower=False, b_ndim=2)
    coefficients = [product_of_rows(x, gain.T) for x in slopes]
    pairs = zip(slopes, coefficients)
    return [pt.concatenate([x - product_of_rows(c, a), c], axis=-1) for x, c in pairs]


def _signals(evidence: Tensor, is_one_row: bool) -> tuple[Tensor, Any]:
    """Return, for each row of evidence, how it moves the mean of z; and what to divide the square
    of that by. An arm's rows E move it by (I + E Eᵀ)^(-1/2) E.
    """
    if is_one_row:
        return evidence[:, 0], 1 + row_squares(evidence[:, 0])
    found = pt.linalg.solve_triangular(_root_of_total(evidence), evidence, lower=True, b_ndim=2)
    return found.reshape((-1, evidence.shape[2])), 1.0


def _root_of_total(rows: Tensor) -> Tensor:
    """Return the Cholesky factor of I + E Eᵀ. A nudge at the size of rounding keeps it real."""
    gram = rows @ rows.mT
    return pt.linalg.cholesky(gram + pt.eye(gram.shape[-1]) * (1 + 1e-13 * gram))
