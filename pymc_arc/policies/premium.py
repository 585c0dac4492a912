"""ARC's learning function L, as graphs: the definition, and the forms that are fast.

With S_λ(a) = λ S(a / λ), L is the second-order change in S_λ(f) over one pull of each arm.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad, jacobian

from pymc_arc.beliefs.protocol import Dynamics
from pymc_arc.beliefs.reward_dynamics import Coupled, RewardDynamics, Separate
from pymc_arc.graphs.batching import over_batch, vectorised
from pymc_arc.graphs.program import Compiler, number
from pymc_arc.graphs.rebuild import Graph, Tensor
from pymc_arc.policies.smooth_max import SmoothMax, derivatives, shannon

_FAR = -200.0  # Arms this many temperatures behind the leader all count as hopeless.


class Rule(NamedTuple):
    """ARC's settings in one round. The last two are numbers, or graphs."""

    smooth_max: SmoothMax
    auto: bool  # Whether each arm has its own temperature: a multiple of the sd of its gap.
    weight: Any  # W
    temperature: Any  # λ, or that multiple.


class _Gaps(NamedTuple):
    """Each arm's gap to the leader."""

    y: Tensor  # In units of its temperature.
    emphasis: Tensor  # What scales its change in f, within the quadratic form.
    temperature: Tensor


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


def _leaders(f: Tensor) -> Tensor:
    """π: equal shares for the arms with the largest f."""
    top = f.max()
    leads = (f >= top - 1e-13 * abs(top)).astype("float64")
    return leads * (1 / leads.sum())


def _gaps(f: Tensor, variance: Tensor, rule: Rule) -> _Gaps:
    gap, temperature = f - f.max(), rule.temperature
    if not rule.auto:
        emphasis = pt.second(gap, temperature**-0.5)
        return _Gaps(pt.maximum(gap / temperature, _FAR), emphasis, temperature)
    sd = pt.sqrt(variance)
    inverse = 1 / (sd + 1e-150)
    y = pt.maximum(gap * inverse * (1 / temperature), _FAR)
    return _Gaps(y, pt.sqrt(sd) * inverse, temperature * sd)


def _separate(arms: Separate, rule: Rule) -> list[Tensor]:
    """W L and the temperature of a draw, for independent arms. Under Shannon's it is O(K)."""
    pi = _leaders(arms.mean)
    square, flip = pi * pi, 1 - 2 * pi
    gaps = _gaps(arms.mean, abs(arms.variance * flip + (square * arms.variance).sum()), rule)
    if rule.smooth_max is shannon:  # eta = diag(nu) - outer(nu, nu)
        e = pt.exp(gaps.y)
        part, q = 1 / e.sum(), e * gaps.emphasis
        nu, centred, weighted = e * part, q - pi * q.sum(), q * gaps.emphasis
        curvature = weighted * flip + square * weighted.sum() - centred * centred * part
        curvature = curvature if rule.auto else curvature * part
    else:
        nu, eta = derivatives(rule.smooth_max, gaps.y)
        moves = gaps.emphasis[:, None] * (pt.eye(pi.shape[0]) - pi)
        curvature = (moves * (eta @ moves)).sum(axis=0) / (nu.max() if rule.auto else 1.0)
    return [rule.weight / 2 * curvature * arms.step, (nu * gaps.temperature).sum()]


def _coupled(arms: Coupled, rule: Rule, projected: Tensor | None) -> list[Tensor]:
    """The same for arms that share parameters, by row of evidence: O(K p²) under Shannon's."""
    pi, rows = _leaders(arms.mean), arms.evidence
    centred = arms.loadings - _mix(pi, arms.loadings)
    gaps = _gaps(arms.mean, (centred * centred).sum(axis=1), rule)
    if rule.smooth_max is shannon:
        e = pt.exp(gaps.y)
        nu, share = e / e.sum(), e if rule.auto else e / e.sum()
        moves = centred if projected is None else projected - _mix(pi, projected)
        moves = moves * gaps.emphasis[:, None]
        moves = moves - _mix(nu, moves)
        if projected is None:
            gains = ((rows @ ((moves.T * share) @ moves)) * rows).sum(axis=1)
        else:
            gains = _mix(share, moves * moves)
    else:
        (nu, eta), moves = derivatives(rule.smooth_max, gaps.y), centred * gaps.emphasis[:, None]
        gains = ((rows @ (moves.T @ eta @ moves)) * rows).sum(axis=1)
        gains = gains / (nu.max() if rule.auto else 1.0)
    learning = gains / (1 + (rows * rows).sum(axis=1))
    return [rule.weight / 2 * learning, (nu * gaps.temperature).sum()]


def _mix(weights: Tensor, rows: Tensor) -> Tensor:
    """``weights @ rows``, in a form that is quicker over a batch of small matrices."""
    return (weights[:, None] * rows).sum(axis=0)


def are_few(arms: int, size: int) -> bool:
    """Whether one K by K product is the quicker way for coupled arms."""
    return arms <= max(64, 2 * size)


def short_form(arms: RewardDynamics, rule: Rule, few: bool) -> list[Tensor]:
    """W L without its first-order terms, and the temperature of a randomised draw.

    Coupled arms have their evidence as one matrix of rows, and the result is by row. Their mean
    and loadings may have a first axis of contexts.
    """
    if isinstance(arms, Separate):
        return _separate(arms, rule)
    mean, loadings, rows = arms
    if mean.ndim == 1:
        return _coupled(arms, rule, loadings @ rows.T if few else None)
    projected = (loadings.reshape((-1, rows.shape[1])) @ rows.T).reshape((*mean.shape, -1))
    one, own = Coupled(pt.dvector(), pt.dmatrix(), rows), pt.dmatrix()
    each = {one.mean: mean, one.loadings: loadings, own: projected}
    return vectorised(_coupled(one, rule, own if few else None), each)


def _graph(layout: str, smooth_max: SmoothMax, auto: bool, runs: bool) -> Graph:
    """The model enters only through the inputs, so one compilation serves every bandit."""
    (given_weight, weight), (given, temperature) = number("float64"), number("float64")
    by_run = [pt.dscalar("temperature")] if runs and not auto else []
    given, temperature = by_run * 2 or (given, temperature)
    kind, array = (Separate, pt.dvector) if layout == "separate" else (Coupled, pt.dmatrix)
    arrays, rule = [pt.dvector(), array(), array()], Rule(smooth_max, auto, weight, temperature)
    graph = [*arrays, given_weight, given], short_form(kind(*arrays), rule, layout == "few")
    return over_batch(graph, [*arrays, *by_run]) if runs else graph


def _run(compiler: Compiler, arms: RewardDynamics, rule: Rule) -> Sequence[np.ndarray]:
    f = arms.mean
    if isinstance(arms, Separate):
        layout, spread, learning = "separate", arms.variance, arms.step
    else:
        layout, spread = "few" if are_few(*arms.loadings.shape[-2:]) else "many", arms.loadings
        learning = arms.evidence.reshape(*f.shape[:-1], -1, spread.shape[-1])
    run = compiler.program(_graph, layout, rule.smooth_max, rule.auto, f.ndim > 1)
    return run(f, spread, learning, float(rule.weight), rule.temperature)


def weighted_learning(
    compiler: Compiler, arms: RewardDynamics, rule: Rule
) -> tuple[np.ndarray, np.ndarray]:
    """``short_form`` on arrays, by arm."""
    shape = arms.mean.shape
    if isinstance(arms, Coupled) or arms.links is None:
        found, width = _run(compiler, arms, rule)
        return found if found.shape == shape else found.reshape(*shape, -1).sum(-1), width
    per_step, width = _run(compiler, arms._replace(step=np.ones(shape)), rule)
    return arms.by_pull(per_step[..., arms.links.seen] * arms.step), width
