"""ARC's learning function L, as graphs: the paper's definition, and a short form of it.

The value of a round is a smooth maximum of the K expected rewards, S_λ(f) = λ S(f / λ). L_i is the
expected rise in that value from one pull of arm i, to second order.

``general`` is the definition, in terms of the posterior's m and d. Without drift f is a martingale,
so its terms cancel except for

    L_i = E[Δᵀ C Δ] / 2,

where Δ (K,) is the change that a pull of arm i makes to f, and C (K, K) is the curvature of the
value. With one temperature, C is the paper's η / λ. ``curvature.py`` has C.

``separate`` and ``coupled`` compute this *short form*, for the two ways in which a belief gives the
covariance of Δ. They average it over R rounds, each with its own available arms and so its own C.
"""

from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad, jacobian

from pymc_arc.beliefs.coordinates import Dynamics
from pymc_arc.beliefs.reward_dynamics import Coupled, Separate
from pymc_arc.graphs.symbols import product_of_rows, row_squares
from pymc_arc.graphs.types import Tensor
from pymc_arc.policies import evidence
from pymc_arc.policies.curvature import Curvature, DenseCurvature, Smoothing, curvature, leaders
from pymc_arc.policies.smooth_max import SmoothMax


class Learning(NamedTuple):
    """The learning function, with the temperature that goes with it."""

    L: Tensor  # (K,)
    temperature: Tensor  # () The λ of a randomised draw in the present round.


class Rest(NamedTuple):
    """The part of each arm's worth that does not follow from its reward; see ``worth.py``.

    It counts as independent between arms, and independent of the rewards.
    """

    variance: Tensor  # (K,) Its posterior variance.
    step: Tensor  # (K pulled, K) The variance of the change that one pull makes to its mean.


def general(dynamics: Dynamics, temperature: Tensor, smooth_max: SmoothMax) -> Tensor:
    """Return L, as (K,), by the paper's definition.

        L_i = ⟨B, b_i⟩ + ⟨M, μ_i⟩ + ⟨Σ, σσᵀ_i⟩ / 2

    On a pull of arm i, μ_i (p,) and σσᵀ_i (p, p) are the mean and the covariance of the change in
    m, and b_i is the mean of the change in d. B, M and Σ are the derivatives of S_λ(f): in d, in m,
    and twice in m.
    """
    m, d, f, mu, sigma_sigma_t, b = dynamics
    # Taking a constant off f changes no derivative, and keeps S from overflowing.
    value = temperature * smooth_max((f - disconnected_grad(f.max())) / temperature)
    M, B = pt.grad(value, [m, d], disconnected_inputs="ignore")
    Sigma = jacobian(M, m, disconnected_inputs="ignore", vectorize=True)
    return (
        (B * b).sum(axis=tuple(range(1, b.ndim)))
        + (M * mu).sum(axis=1)
        + (Sigma * sigma_sigma_t).sum(axis=(1, 2)) / 2
    )


def separate(
    arms: Separate,
    available: Tensor,
    smoothing: Smoothing,
    lasting: Tensor | None = None,
    rest: Rest | None = None,
) -> Learning:
    """Return the short form of L for independent arms, at a cost of O(R K).

    The entries of Δ are independent, so only the diagonal of C counts:

        L_i = Σ_j lasting_j C_jj Var_i(Δ_j) / 2

    The sum is over the arms j that a pull of i shows, and Var_i(Δ_j) is in ``arms.step``.

    available  (R, K)  Flags for the arms that compete in each round.
    lasting    (K,)    The weight of what is learnt of each arm, or None for 1.
    """
    R = available.shape[0]
    gap, pi = leaders(arms.mean, available)
    variance = arms.variance if rest is None else arms.variance + rest.variance
    C, temperature = curvature(gap, _gap_variance_separate(variance, pi), pi, available, smoothing)

    half_C_jj = C.diagonal().sum(axis=0) * (0.5 / R)  # (K,) Averaged over the rounds.
    terms = arms.of_seen(half_C_jj if lasting is None else half_C_jj * lasting) * arms.step
    L = terms if arms.links is None else pt.zeros_like(arms.mean)[arms.links.pulled].inc(terms)
    if rest is not None:
        L += rest.step @ half_C_jj
    return Learning(L, temperature)


def coupled(
    arms: Coupled,
    available: Tensor,
    smoothing: Smoothing,
    lasting: Tensor | None = None,
    rest: Rest | None = None,
    A: Tensor | None = None,
    few_rows: bool = True,
) -> Learning:
    """Return the short form of L for arms that share unknowns.

    The rewards are f + G z, for a standard normal z (k,). A pull of arm i moves the mean of z by
    Σ_n u_n ξ_n / √v_n, where the ξ_n are independent standard normals, one for each of the arm's
    rows of evidence. So

        L_i = Σ_n (G u_n)ᵀ C (G u_n) / 2 v_n

    available  (R, K)  Flags for the arms that compete in each round.
    lasting    (p,)    The weight of what is learnt of each unknown, or None for 1.
    A          (n, k)  The evidence that the pending pulls will bring, or None.
    few_rows           Whether it is quicker to form G u for every row of evidence.
    """
    R, K = available.shape[0], arms.evidence.shape[0]
    has_one_row = arms.evidence.type.shape[1] == 1
    gap, pi = leaders(arms.mean, available)

    # G and the evidence E as they are now, and as they will be once the pending pulls are back.
    G_now, E_now = _less_leaders(arms.loadings, pi), arms.evidence
    G, E = (G_now, E_now) if A is None else evidence.after_seeing(A, G_now, E_now)

    gap_variance = _gap_variance_coupled(G, pi)
    if rest is not None:
        gap_variance += _gap_variance_separate(rest.variance, pi)
    C, temperature = curvature(gap, gap_variance, pi, available, smoothing, _with_rest(G, rest))

    u, v = evidence.signals(E, has_one_row)
    if lasting is None:
        by_row = _quadratic_forms(C, G, u, few_rows) / v
    else:  # The first k entries of u move the present z, of which the unknowns are functions.
        T = evidence.lasting_map(arms.reach, lasting)
        by_row = _quadratic_forms(C, G_now, u[:, : T.shape[0]] @ T, few_rows) / v

    by_arm = by_row if has_one_row else by_row.reshape((K, -1)).sum(axis=1)
    if rest is not None:
        by_arm += rest.step @ C.diagonal().sum(axis=0)
    return Learning(by_arm * (0.5 / R), temperature)


def _gap_variance_separate(variance: Tensor, pi: Tensor) -> Tensor:
    """Return s_j² = Var(r_j - π·r), as (R, K), for independent rewards r of a given variance."""
    return variance * (1 - 2 * pi) + (pi * pi * variance).sum(axis=1, keepdims=True)


# Below, G is (K, k). With contexts each round has its own, and G is (R, K, k).


def _gap_variance_coupled(G: Tensor, pi: Tensor) -> Tensor:
    """Return s_j² = |G_j - πᵀ G|², as (R, K), for a G from ``_less_leaders``."""
    if G.ndim == 3:  # Then πᵀ G is already zero in every round.
        return row_squares(G)
    G_leaders = pi @ G
    return row_squares(G) - 2 * (G_leaders @ G.T) + row_squares(G_leaders)[:, None]


def _less_leaders(G: Tensor, pi: Tensor) -> Tensor:
    """Return G - 1 πᵀ G, with the present round's π if all rounds share one G.

    What all the arms share cancels in C. Taking it out first keeps the digits of what is left.
    """
    return G - (_weighted_rows(pi, G)[:, None] if G.ndim == 3 else pi[0] @ G)


def _with_rest(G: Tensor, rest: Rest | None) -> Tensor:
    """Return G with a column for the rest's sd, by which to judge how alike candidates are."""
    if rest is None:
        return G
    column = pt.zeros_like(G[..., :1]) + pt.sqrt(rest.variance)[:, None]
    return pt.concatenate([G, column], axis=-1)


def _weighted_rows(weights: Tensor, rows: Tensor) -> Tensor:
    """Return each round's Σ_j weights_j rows_j, for (R, K) weights and rows shaped as G is."""
    return weights @ rows if rows.ndim == 2 else (weights[:, :, None] * rows).sum(axis=1)


def _quadratic_forms(C: Curvature, G: Tensor, u: Tensor, few_rows: bool) -> Tensor:
    """Return Δᵀ C Δ, summed over the rounds, for Δ = G u_n and each of the N rows of u (N, k).

    Under Shannon's entropy,

        Δᵀ C Δ = Σ_j w_j Δ_j² + (π·Δ)(g·Δ) - κ (q·Δ)².

    Unless there are ``few_rows``, G is summed over the arms first, so no (K, N) array is formed.
    """
    delta = product_of_rows(G, u.T)  # (K, N), or (R, K, N).
    if isinstance(C, DenseCurvature):
        return ((C.matrix @ delta) * delta).sum(axis=(0, 1))

    def dot_delta(weights: Tensor) -> Tensor:
        return _weighted_rows(weights, delta) if few_rows else _weighted_rows(weights, G) @ u.T

    by_round = G.ndim == 3
    w = C.w if by_round else C.w.sum(axis=0)
    if few_rows:
        squares = (w[..., None] * delta * delta).sum(axis=tuple(range(w.ndim)))
    else:  # uᵀ (Gᵀ diag(w) G) u
        G_flat = G.reshape((-1, u.shape[1]))
        squares = ((u @ ((G_flat.T * w.ravel()) @ G_flat)) * u).sum(axis=1)
    cross = 0.0 if by_round else dot_delta(C.pi) * dot_delta(C.g)  # By round, π·Δ is zero.
    return squares + (cross - C.kappa * dot_delta(C.q) ** 2).sum(axis=0)
