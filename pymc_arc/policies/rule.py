"""The ARC decision function: one graph, from a belief's factored dynamics to probabilities."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.reward_dynamics import Coupled, RewardDynamics, Separate
from pymc_arc.graphs.symbols import row_squares
from pymc_arc.graphs.types import Tensor
from pymc_arc.policies import premium
from pymc_arc.policies.choice import floored, leading
from pymc_arc.policies.horizon import future_weight
from pymc_arc.policies.premium import Learning, Rest, Smoothing
from pymc_arc.policies.smooth_max import SmoothMax, derivatives, shannon
from pymc_arc.policies.worth import Worth, rest_after, revalued

# The default temperature is _WIDTH × min(K, _MANY)^_NARROWING sds of an arm's gap to the leader,
# among K available arms. docs/regret.md says how these constants were chosen.
_WIDTH, _MANY, _NARROWING = np.float64(0.54), 50, np.float64(-0.1)
# Where rounds differ, plain greedy play teaches much for nothing, so L counts for only this share.
# So it does where a budget binds, and makes a mixture of arms the best.
VARIED = np.float64(0.4)
# From so many pulls left for each unknown, every variance grows with their log, at most so fast.
_LONG, _CAUTION = 200, np.float64(0.3)


class Options(NamedTuple):
    """Those of a policy's options that shape the graph."""

    smooth_max: SmoothMax
    per_arm: bool  # Whether the temperature is the default one.
    randomize: bool
    names_best: bool
    future: int  # How many of the latest rounds stand in for the future.
    crowded: bool = False  # Whether the arms are the candidates of a space.


class Layout(NamedTuple):
    """How the products for coupled arms are arranged. It changes the results by rounding alone."""

    few: bool = True  # Whether there are so few rows of evidence that a K by K product is quick.
    by_run: bool = False  # Whether each of many runs has its own pending pulls.


class Inputs(NamedTuple):
    """All that a decision takes besides the belief. What does not apply is None."""

    pending: Any  # The pending pulls of each arm; or with contexts, rows of their information.
    allowed: Any  # (K,)
    masks: Any  # (M, K) Those of the latest decisions.
    played: Any  # Pulls so far, the pending ones included.
    horizon: Any  # Infinite if there is none.
    unknowns: Any
    scale: Any  # Under the default temperature, a doubted noise's factor on variances; or else λ.
    discount: Any  # 1 if there is none.
    doubt: Any
    floor: Any
    contexts: Any = None  # (R, width) The present one, and then the latest.
    survival: Any = None  # Of what is learnt, in a round of drift: one share, or one for each part.
    definition: Any = None  # The paper's L in full, where it has terms that the short form lacks.
    floors: Any = None  # (K,) Each arm's own floor, in place of one for all.
    offered: Any = None  # (K,) The arms that were available before guardrails and budgets.
    possible: Any = None  # (K,) Those that may be safe.
    charge: Any = None  # (K,) The price of what a pull is expected to use.
    cost: Any = None  # (K,) What L is divided by, under budgets.
    counts: Any = None  # (K,) The pending pulls of each arm. The fields of a ``Worth`` follow.
    shift: Any = None
    slope: Any = None
    rest: Any = None
    explained: Any = None
    strength: Any = None


NUMBERS = 7  # So many of those, from `played` to `floor`, are single numbers.


class Outputs(NamedTuple):
    f: Tensor
    gain: Tensor  # L
    premium: Tensor  # W L
    temperature: Tensor
    probability: Tensor  # NaN if some score is not finite, or the floor is too high.


def decide(arms: RewardDynamics, x: Inputs, options: Options, layout: Layout) -> Outputs:
    """Score each arm by α = f + W L, and turn the scores into probabilities."""
    available, (weight, lasting) = _rounds(x, options), _weight(x, options)
    width, emphasis = _by_default(x, available, weight) if options.per_arm else (x.scale, 1.0)
    smoothing = Smoothing(options.smooth_max, options.per_arm, width, options.crowded)
    valued, rest = _valued(arms, x)
    gain, temperature = _learning(valued, x.pending, available, smoothing, lasting, layout, rest)
    if x.definition is not None:
        short = _learning(arms.present(), None, available[:1], smoothing, None, layout)
        gain += x.definition - short.gain
    f, gain = arms.present().mean, emphasis * (gain if x.cost is None else gain / x.cost)
    earned, bonus = pt.zeros_like(f) if options.names_best else f, weight * gain
    earned = earned if x.charge is None else earned - x.charge
    if options.randomize:
        probability = _nu(earned + bonus, x.allowed, temperature, options.smooth_max)
    else:
        probability = leading(earned, bonus, x.allowed)
    floor = (x.floor if x.floors is None else x.floors) * x.allowed
    is_valid = (abs((f + bonus).sum()) < np.inf) & (floor.sum() < 1 + 1e-12)
    probability = pt.switch(is_valid, floored(probability, floor), np.nan)
    return Outputs(f, gain, bonus, temperature, probability)


def _valued(arms: RewardDynamics, x: Inputs) -> tuple[RewardDynamics, Rest | None]:
    """Return the dynamics of what the arms are worth under guardrails and budgets."""
    if x.slope is not None:
        worth = Worth(x.shift, x.slope, x.rest, x.explained, x.strength)
        return revalued(arms, worth), rest_after(worth, x.counts)
    return arms if x.charge is None else arms._replace(mean=arms.mean - x.charge), None


def _weight(x: Inputs, options: Options) -> tuple[Tensor, Tensor | None]:
    """Return W. Where parts of what is learnt fade at their own rates, W is that of the slowest,
    and each part's own W over that is returned too.
    """
    own = future_weight(x.horizon, x.played, x.discount, 1.0 if x.survival is None else x.survival)
    weight = own.max() if own.ndim else own
    lasting = None if own.type.shape in ((), (1,)) else (own + 1e-100) / (weight + 1e-100)
    return pt.maximum(weight, 1.0) if options.names_best else weight, lasting


def _rounds(x: Inputs, options: Options) -> Tensor:
    """Return the available arms in each of the rounds over which L is averaged."""
    if options.names_best:  # An arm that cannot be pulled may still win.
        available = pt.ones_like(x.allowed)[None]
    else:
        present = x.allowed if x.offered is None else x.offered
        available = pt.concatenate([present[None], x.masks[: options.future]])
    if x.possible is not None:  # One that is ruled out for now may yet be shown to be safe.
        available &= x.possible | ~(available & x.possible).any(axis=1, keepdims=True)
    if x.contexts is None:
        return available
    return available[pt.arange(x.contexts.shape[0]) % available.shape[0]]


def _by_default(x: Inputs, available: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Return each round's c, by which an arm's temperature is c s_j; and the factor on L.

    Under doubt every sd counts for more: the more pulls are left, the more it costs to have given
    up on the best arm after a run of bad luck.
    """
    excess = pt.log(pt.maximum(weight / (_LONG * x.unknowns), 1.0))
    caution = pt.sqrt(x.scale * (1 + pt.minimum(3 * x.doubt, _CAUTION) * excess))
    count = available.sum(axis=1, keepdims=True).astype("float64")
    varied = pt.switch(x.doubt > 0, pt.maximum(VARIED, _commonest(available, x.contexts)), 1.0)
    return caution * _WIDTH * pt.minimum(count, _MANY) ** _NARROWING, caution * varied


def _learning(
    arms: RewardDynamics,
    pending: Tensor | None,
    available: Tensor,
    smoothing: Smoothing,
    lasting: Tensor | None,
    layout: Layout,
    rest: Rest | None = None,
) -> Learning:
    """Return L as it will be when the pending pulls are back, with f as it is now.

    Each unknown's part in it counts by its ``lasting``.
    """
    if isinstance(arms, Separate):
        later = arms if pending is None else _after_pulls(arms, pending)
        return premium.separate(later, available, smoothing, lasting, rest)
    if lasting is not None:  # As a map of z, which scales the change in each unknown.
        # Each unknown is taken in its own sds, or the inverse would drop those in small units.
        reach = arms.reach / (pt.sqrt(row_squares(arms.reach)) + 1e-300)[:, None]
        lost = pt.linalg.pinv(reach) @ ((1 - pt.sqrt(lasting))[:, None] * reach)
        lasting = pt.eye(lost.shape[0]) - lost.T
    rows = None if pending is None else _pending_evidence(arms, pending, layout)
    return premium.coupled(arms, available, smoothing, lasting, rows, layout.few, rest)


def _after_pulls(arms: Separate, pulls: Tensor) -> Separate:
    """Each pull adds its information to the precision of the arms that it shows."""
    information = arms.information()
    if arms.links is None:
        precision = 1 + pulls * information
    else:
        precision = pt.ones_like(pulls)[arms.links.seen].inc(pulls[arms.links.pulled] * information)
    variance = arms.variance / precision
    step = arms.of_seen(variance) * information / (arms.of_seen(precision) + information)
    return arms._replace(variance=variance, step=step)


def _pending_evidence(arms: Coupled, pending: Tensor, layout: Layout) -> Tensor:
    """Return rows that tell as much of z as the pending pulls will."""
    if arms.information is not None:
        return pending @ arms.reach
    # Only arms that have pending pulls are taken, and the first, as no matrix may be empty.
    [waiting] = (pending + pt.eq(pt.arange(pending.shape[0]), 0)).nonzero()
    waiting = slice(None) if layout.by_run else waiting
    rows = pt.sqrt(pending[waiting])[:, None, None] * arms.evidence[waiting]
    rows = rows[:, 0] if rows.type.shape[1] == 1 else rows.reshape((-1, rows.shape[2]))
    # Among many arms there may be more rows than z has entries.
    return rows if layout.few else pt.linalg.qr(rows, mode="economic")[1]


def _commonest(available: Tensor, contexts: Tensor | None) -> Tensor:
    """Return the share of the rounds whose mask and context equal the most frequent ones.

    Rounds are told apart by one sum, with arbitrary weights.
    """
    marks: Tensor = 0.0
    for shift, rows in enumerate([available] if contexts is None else [available, contexts]):
        finite = pt.switch(pt.isinf(rows), np.pi, rows)
        marks += (finite * (1 / (pt.arange(rows.shape[1]) + np.e + shift / 2))).sum(axis=1)
    return pt.eq(marks[:, None], marks).sum(axis=1).max() / available.shape[0]


def _nu(score: Tensor, allowed: Tensor, temperature: Tensor, smooth_max: SmoothMax) -> Tensor:
    """Return ν(score / temperature) among the allowed arms."""
    gap = score - pt.switch(allowed, score, -np.inf).max()
    y = pt.switch(allowed, pt.maximum(gap / pt.maximum(temperature, 1e-150), -1e4), -1e4)
    nu = pt.exp(y) if smooth_max is shannon else pt.maximum(derivatives(smooth_max, y)[0], 0.0)
    return nu * allowed / (nu * allowed).sum()
