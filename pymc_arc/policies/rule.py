"""ARC's decision function: one graph, from a belief's dynamics to each arm's probability.

Each of the K arms gets the score

    α = f + W L

f   (K,)  The expected reward.
L   (K,)  The learning function: how much one pull raises the value of a later round.
W   ()    The weight of the future: how many later rounds profit from that.

The index strategy pulls the arm with the largest α. The randomised one draws from ν(α / λ), where
ν is the gradient of the smooth maximum S, and λ is the temperature. The paper's algorithm is the
randomised strategy, with λ = ρ‖d‖ and W = β / (1 - β).

Later rounds may have other contexts and other available arms, so L is averaged over R rounds: the
present one, and the latest ones, which stand in for the future. A *mask* flags the arms that are
available in one round. A pull is *pending* from when it is chosen until its outcome is learnt.
"""

import math
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.reward_dynamics import RewardDynamics, Separate
from pymc_arc.floats import FLOOR_EXCESS, TINY_SD
from pymc_arc.graphs.types import Tensor
from pymc_arc.policies import evidence, premium
from pymc_arc.policies.choice import floored, leading
from pymc_arc.policies.curvature import Smoothing
from pymc_arc.policies.horizon import future_weight
from pymc_arc.policies.premium import Learning, Rest
from pymc_arc.policies.smooth_max import SmoothMax, derivatives, shannon
from pymc_arc.policies.worth import Worth, rest_after, revalued

# Fractions are np.float64 because PyTensor narrows a Python float where `floatX` is float32.

# By default, arm j's temperature is c s_j, where s_j is the sd of its gap to the leader. Among n
# available arms, c = _WIDTH × min(n, _MANY_ARMS) ** _NARROWING. The form and the numbers were
# chosen by regret, on problems much like those of examples/problems.py; see docs/regret.md.
_WIDTH = np.float64(0.54)
_MANY_ARMS = 50
_NARROWING = np.float64(-0.1)

# Where contexts or masks vary, greedy play tries many arms anyway, so under doubt L counts for as
# little as this share. It counts for the same where a budget binds, as the best play is then a
# mixture of arms. The share was chosen with examples/hard_problems.py in view, and for budgets,
# examples/benchmarks/guardrails.py.
VARIED_SHARE = np.float64(0.4)

# Under doubt, variances are inflated in a long run. These had the same problems in view.
_LONG_RUN = 200  # A run is long if it has more pulls left than this for each unknown.
_CAUTION_PER_DOUBT = 3  # Variances grow with the log of the excess, at this many times the doubt,
_MOST_CAUTION = np.float64(0.3)  # or at this rate if it is less. The default doubt just reaches it.

_LEAST_EXPONENT = -1e4  # In a draw, y is cut off here. ν is zero by then, and S stays finite.
_TINY_WEIGHT = 1e-100  # Added to both sides of a ratio of Ws, so that 0 / 0 is 1.


class Options(NamedTuple):
    """The settings that decide the form of the graph."""

    smooth_max: SmoothMax  # S.
    randomize: bool  # Whether to draw from ν(α / λ), rather than take the largest α.
    names_best: bool  # Whether the goal is to name the best arm, so that α leaves out f.
    future_rounds: int  # How many of the latest rounds stand in for the future.
    in_space: bool = False  # Whether the arms are candidates in a space, so that many are alike.


class Arrangement(NamedTuple):
    """How the products for coupled arms are arranged. It changes the results by rounding alone."""

    few_rows: bool = True  # Whether the evidence has so few rows that a K by K product is quick.
    by_run: bool = False  # Whether the graph is to be vectorised over simulated runs.


class Inputs(NamedTuple):
    """Everything that a decision depends on besides the belief. What does not apply is None."""

    # (K,) Each arm's pending pulls. With contexts, (n, p): their information about the unknowns.
    pending: Tensor | None
    allowed: Tensor  # (K,) Flags for the arms that may be pulled now.
    recent_masks: Tensor  # (M, K) The masks of the latest decisions, the newest first.
    played: Tensor  # () The number of pulls so far, the pending ones included.
    horizon: Tensor  # () The number of pulls in all, or infinity.
    unknowns: Tensor  # () How many scalar unknowns the model has.
    noise: Tensor  # () The factor on every variance, where the model's noise is doubted.
    discount: Tensor  # () β, or 1.
    doubt: Tensor  # () The chance that the prior is too sure of itself.
    floor: Tensor  # () The least probability of each allowed arm.

    floors: Tensor | None = None  # (K,) Each arm's own least probability, in place of `floor`.
    contexts: Tensor | None = None  # (R, width) The present context, and then the latest ones.
    # The share of what is learnt that survives a round of drift. It is (1,) if all fades alike,
    # and otherwise (K,) for separate arms, or (p,) for the unknowns of coupled ones.
    survival: Tensor | None = None

    # A temperature that the user sets:
    temperature: Tensor | None = None  # () λ.
    full_L: Tensor | None = None  # (K,) The paper's L, where it has terms that the short one lacks.

    # Guardrails and budgets:
    offered: Tensor | None = None  # (K,) Flags for the arms that were available before those.
    possibly_safe: Tensor | None = None  # (K,) Flags for the arms that may meet the guardrails.
    charge: Tensor | None = None  # (K,) The price, in reward, of what a pull is expected to use.
    cost: Tensor | None = None  # (K,) What each arm's L is divided by.
    worth: Worth | None = None  # What takes the reward's place in L, if they depend on unknowns.
    pending_by_arm: Tensor | None = None  # (K,) Each arm's pending pulls. It comes with `worth`.


class Outputs(NamedTuple):
    """The terms of the score, and the probabilities that follow from it."""

    f: Tensor  # (K,)
    L: Tensor  # (K,)
    premium: Tensor  # (K,) W L.
    temperature: Tensor  # () The λ of a randomised draw.
    probability: Tensor  # (K,) All NaN if a score is not finite, or the floors add up to over 1.


def decide(
    arms: RewardDynamics, inputs: Inputs, options: Options, arrangement: Arrangement
) -> Outputs:
    """Score each arm by α = f + W L, and turn the scores into probabilities."""
    f = arms.present().mean
    W, lasting = _weight_of_future(inputs, options)
    L, temperature = _learning_function(arms, W, lasting, inputs, options, arrangement)
    WL = W * L

    earned = _earned(f, inputs, options)
    if options.randomize:
        shares = _nu(earned + WL, temperature, inputs.allowed, options.smooth_max)
    else:
        shares = leading(earned, WL, inputs.allowed)

    floors = (inputs.floor if inputs.floors is None else inputs.floors) * inputs.allowed
    is_valid = (abs((f + WL).sum()) < np.inf) & (floors.sum() < 1 + FLOOR_EXCESS)
    return Outputs(f, L, WL, temperature, pt.switch(is_valid, floored(shares, floors), np.nan))


def _earned(f: Tensor, inputs: Inputs, options: Options) -> Tensor:
    """Return the first term of α: f, less the price of what a pull uses of any budgets.

    When the goal is to name the best arm, the reward earned on the way counts for nothing.
    """
    reward = pt.zeros_like(f) if options.names_best else f
    return reward if inputs.charge is None else reward - inputs.charge


def _nu(alpha: Tensor, temperature: Tensor, allowed: Tensor, smooth_max: SmoothMax) -> Tensor:
    """Return ν(y) among the allowed arms, where y = (α - max α) / λ."""
    gap = alpha - pt.switch(allowed, alpha, -np.inf).max()
    scaled = pt.maximum(gap / pt.maximum(temperature, TINY_SD), _LEAST_EXPONENT)
    y = pt.switch(allowed, scaled, _LEAST_EXPONENT)
    nu = pt.exp(y) if smooth_max is shannon else pt.maximum(derivatives(smooth_max, y)[0], 0.0)
    return nu * allowed / (nu * allowed).sum()


# W


def _weight_of_future(inputs: Inputs, options: Options) -> tuple[Tensor, Tensor | None]:
    """Return W, and how long each part of what is learnt lasts.

    Under drift, each arm or unknown k may fade at its own rate, and so have its own W_k. Then

        W = max_k W_k,    lasting_k = W_k / W,

    and k's part in L counts ``lasting_k`` times. If all fade alike, ``lasting`` is None.
    """
    survival = 1.0 if inputs.survival is None else inputs.survival
    W_k = future_weight(inputs.horizon, inputs.played, inputs.discount, survival)
    W = W_k.max() if W_k.ndim else W_k
    fade_alike = W_k.type.shape in ((), (1,))
    lasting = None if fade_alike else (W_k + _TINY_WEIGHT) / (W + _TINY_WEIGHT)
    # Even the last pull informs the naming of the best arm.
    return (pt.maximum(W, 1.0) if options.names_best else W), lasting


# L


def _learning_function(
    arms: RewardDynamics,
    W: Tensor,
    lasting: Tensor | None,
    inputs: Inputs,
    options: Options,
    arrangement: Arrangement,
) -> Learning:
    """Return the L of the score, and the temperature of a randomised draw.

        L = emphasis × (short form + the terms that it lacks) / cost

    The short form is that of ``premium.py``. It is taken on what the arms are worth, once the
    pending pulls are back, and averaged over the R rounds. The terms that it lacks count only under
    a temperature that the user sets, and the emphasis only under the default one.
    """
    available = _available_by_round(inputs, options)
    if inputs.temperature is None:
        c, emphasis = _default_width_and_emphasis(inputs, available, W)
        smoothing = Smoothing(options.smooth_max, True, c, options.in_space)
    else:
        emphasis = 1.0
        smoothing = Smoothing(options.smooth_max, False, inputs.temperature, options.in_space)

    valued, rest = _valued(arms, inputs)
    L, temperature = _short_form(
        valued, available, smoothing, arrangement, inputs.pending, lasting, rest
    )
    if inputs.full_L is not None:  # That is of the present round alone, with nothing pending.
        L += inputs.full_L - _short_form(arms.present(), available[:1], smoothing, arrangement).L
    if inputs.cost is not None:
        L /= inputs.cost
    return Learning(emphasis * L, temperature)


def _available_by_round(inputs: Inputs, options: Options) -> Tensor:
    """Return (R, K) flags for the arms that compete in each of the rounds that L averages over."""
    if options.names_best:  # An arm that cannot be pulled may still be named.
        masks = pt.ones_like(inputs.allowed)[None]
    else:  # An arm that a guardrail rules out for now may yet be shown to be safe.
        present = inputs.allowed if inputs.offered is None else inputs.offered
        masks = pt.concatenate([present[None], inputs.recent_masks[: options.future_rounds]])
    if inputs.possibly_safe is not None:  # One that is surely unsafe is left out, unless all are.
        has_safe_arm = (masks & inputs.possibly_safe).any(axis=1, keepdims=True)
        masks &= inputs.possibly_safe | ~has_safe_arm
    if inputs.contexts is None:
        return masks
    return masks[pt.arange(inputs.contexts.shape[0]) % masks.shape[0]]  # One for each context.


def _valued(arms: RewardDynamics, inputs: Inputs) -> tuple[RewardDynamics, Rest | None]:
    """Return the dynamics of what the arms are worth under guardrails and budgets, and any part of
    that worth which does not follow from the reward.
    """
    if inputs.worth is not None:
        return revalued(arms, inputs.worth), rest_after(inputs.worth, inputs.pending_by_arm)
    if inputs.charge is not None:
        return arms._replace(mean=arms.mean - inputs.charge), None
    return arms, None


def _short_form(
    arms: RewardDynamics,
    available: Tensor,
    smoothing: Smoothing,
    arrangement: Arrangement,
    pending: Tensor | None = None,
    lasting: Tensor | None = None,
    rest: Rest | None = None,
) -> Learning:
    """Return the short form of L as it will be when the pending pulls are back, if f stays put."""
    if isinstance(arms, Separate):
        later = arms if pending is None else evidence.after_pulls(arms, pending)
        return premium.separate(later, available, smoothing, lasting, rest)
    few_rows, by_run = arrangement
    A = None if pending is None else evidence.of_pending(arms, pending, few_rows, by_run)
    return premium.coupled(arms, available, smoothing, lasting, rest, A, few_rows)


# The default temperature


def _default_width_and_emphasis(
    inputs: Inputs, available: Tensor, W: Tensor
) -> tuple[Tensor, Tensor]:
    """Return c, as (R, 1), by which arm j's temperature is c s_j; and the factor on L.

        c        = caution × _WIDTH × min(n, _MANY_ARMS) ** _NARROWING,  among n available arms
        emphasis = caution × max(VARIED_SHARE, the share of the R rounds that are alike)
        caution² = noise × (1 + rate × log max(1, W / (_LONG_RUN × unknowns)))

    To multiply both by ``caution`` is to multiply every sd by it. The more pulls are left, the more
    it costs to have given up on the best arm after a run of bad luck. With no doubt, the caution
    and the emphasis are 1.
    """
    rate = pt.minimum(_CAUTION_PER_DOUBT * inputs.doubt, _MOST_CAUTION)
    log_excess = pt.log(pt.maximum(W / (_LONG_RUN * inputs.unknowns), 1.0))
    caution = pt.sqrt(inputs.noise * (1 + rate * log_excess))

    n = available.sum(axis=1, keepdims=True).astype("float64")
    c = caution * _WIDTH * pt.minimum(n, _MANY_ARMS) ** _NARROWING

    alike = _share_of_rounds_alike(available, inputs.contexts)
    return c, caution * pt.switch(inputs.doubt > 0, pt.maximum(VARIED_SHARE, alike), 1.0)


def _share_of_rounds_alike(available: Tensor, contexts: Tensor | None) -> Tensor:
    """Return the share of the R rounds that have the most frequent pair of a mask and a context."""
    hashes = _row_hashes(available, math.e)
    if contexts is not None:
        hashes += _row_hashes(contexts, math.e + 0.5)
    return pt.eq(hashes[:, None], hashes).sum(axis=1).max() / available.shape[0]


def _row_hashes(rows: Tensor, offset: float) -> Tensor:
    """Return Σ_k row_k / (k + offset) for each row, which an irrational offset makes a hash."""
    finite = pt.switch(pt.isinf(rows), np.pi, rows)  # Any unlikely number would do.
    return (finite * (1 / (pt.arange(rows.shape[1]) + offset))).sum(axis=1)
