"""Check that a belief's expected rewards exist, and that they agree with its own draws.

``audit`` compares averages with simulations and ``tails`` follows rays. This module applies both to
a belief, and words the refusals and warnings.
"""

from contextlib import suppress

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.conjugate.closed_form import ClosedForm
from pymc_arc.beliefs.protocol import Belief, Past, State
from pymc_arc.checks import audit, tails
from pymc_arc.errors import AccuracyWarning, ModelError, warn
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.model.observations import as_stack
from pymc_arc.model.reward import Averaging, ExpectedReward, no_finite_mean

# A model's graph or a sampler may raise these far from the draws. A check then has no finding.
EVALUATION_ERRORS = (ValueError, OverflowError, IndexError)

AUDIT_DRAWS = 8  # Values of the unknowns at which an average over outcomes may be audited.
_OUTCOME_TAIL_DRAWS = 16  # Values of the unknowns at which the outcomes' tails are followed.
_HEAVY_SHARE = 0.25  # If the reward has no mean at more than this share of those, warn.
_POSTERIOR_TAIL_DRAWS = 128  # Draws that give the spreads by which the posterior's rays are scaled.

# Draws for a tail index. They are fewer where each one's expected reward must be simulated.
_INDEX_DRAWS, _SIMULATED_INDEX_DRAWS = 2000, 600
HEAVY_INDEX = 0.8  # From an index of 1 there is no mean, and the estimate is noisy.

# A reward counts as bounded in the processes if, from the first multiple of their draws to the
# second, its largest value grows by no more than a factor.
_PROCESS_DRAWS = 16
_PROCESS_MULTIPLES = (1e3, 1e6)
_BOUNDED_GROWTH = 2

# Conceivable values are some draws, and points at these distances in spreads along some rays.
_CONCEIVABLE_DRAWS = 2000
_DISTANCES = 2.0 ** np.arange(32)
_RANDOM_DIRECTIONS = 7


def some_draws(belief: Belief, state: State, count: int) -> list[np.ndarray]:
    """Return draws of the unknowns, and of any processes at the arms, from a fixed seed."""
    problem, rng = belief.problem, np.random.default_rng(0)
    return belief.draw_at(state, problem.values(problem.usual_context), count, rng)


def _is_exact(belief: Belief) -> bool:
    """Say whether a conjugate family states the predictive mean, and so knows if it is infinite."""
    return isinstance(belief, ClosedForm) and belief.predictive.multilinear


def _can_follow_tails(belief: Belief) -> bool:
    """Say whether following rays is needed, affordable, and able to tell anything.

    Rays through the unknowns say nothing of a process, whose values are not among those.
    """
    if belief.problem.processes:
        return False
    return not _is_exact(belief) and belief.problem.arms.count <= limits.ARMS_FROM_DRAWS


def audited_averaging(belief: Belief, start: State) -> Averaging:
    """Return the belief's way to average over outcomes, or a dearer one if draws refute that."""
    rewards = belief.rewards
    if rewards.is_evident or _is_exact(belief):
        return rewards.averaging
    with np.errstate(all="ignore"):
        sound = audit.sound_averaging(rewards, some_draws(belief, start, AUDIT_DRAWS))
        if sound is rewards.averaging and isinstance(belief, ClosedForm):
            with suppress(*EVALUATION_ERRORS):
                return Averaging.SIMULATION if _predictive_is_refuted(belief, start) else sound
    return sound


def _predictive_is_refuted(belief: Belief, start: State) -> bool:
    """Say whether rewards simulated from the belief contradict its closed-form predictive mean."""
    thetas = some_draws(belief, start, audit.simulations(belief.rewards))
    rng = np.random.default_rng(1)
    return any(
        audit.refutes(
            belief.rewards.repeated(thetas, context, 1, rng)[:, 0],
            belief.dynamics(start, as_stack(context)).present().mean,
        )
        for context in belief.problem.trial_contexts
    )


def _warn_of_infinite_mean(belief: Belief, arm: int, finding: str) -> None:
    warn(
        f"The expected reward of arm {belief.problem.arms.labels[arm]!r} may be infinite: "
        f"{finding}. Use a prior or an outcome with lighter tails, or bound the reward.",
        AccuracyWarning,
    )


def require_outcome_means(belief: Belief, start: State) -> None:
    """Refuse a reward that has no mean even when the unknowns are given.

    If that is so at only some plausible values of the unknowns, warn instead.
    """
    if belief.rewards.is_evident or not _can_follow_tails(belief):
        return
    worst_tails = []
    with np.errstate(all="ignore"), suppress(*EVALUATION_ERRORS):
        thetas = some_draws(belief, start, _OUTCOME_TAIL_DRAWS)
        worst_tails = tails.outcome_tails(belief.rewards, thetas, belief.problem.usual_context)
    heavy = [x for x in worst_tails if x.level > tails.INFINITE]
    if heavy and len(heavy) == len(worst_tails):
        cause = f", as the tails of {heavy[0].variable!r} are too heavy"
        raise no_finite_mean(belief.problem, heavy[0].arm, cause, data_may_help=False)
    if len(heavy) > _HEAVY_SHARE * len(worst_tails):
        finding = f"{heavy[0].variable!r} has no mean at plausible values of the unknowns"
        _warn_of_infinite_mean(belief, heavy[0].arm, finding)


def refusal_of_mean(belief: Belief, state: State, past: Past) -> ModelError | None:
    """Return the error to raise if the posterior gives some arm's reward no mean, or else None.

    The error is not raised here, as more data may lighten the tail. A doubtful tail gets a warning.
    """
    if belief.problem.processes and _outgrows_processes(belief, state):
        _warn_of_heavy_draws(belief, state)
    if not _can_follow_tails(belief):
        return None
    worst = worst_tail(belief, state, past, belief.rewards)
    if worst.level > tails.INFINITE:
        cause = f", as the belief about {worst.variable!r} has too heavy a tail"
        return no_finite_mean(belief.problem, worst.arm, cause)
    if worst.level > tails.DOUBTFUL:
        _warn_of_infinite_mean(
            belief, worst.arm, f"it grows faster than the tail of {worst.variable!r} falls"
        )
    elif belief.rewards.graph is None or (worst.unbounded and _has_hierarchy(belief)):
        _warn_of_heavy_draws(belief, state)
    return None


def worst_tail(belief: Belief, state: State, past: Past, quantity: ExpectedReward) -> tails.Tail:
    """Return the worst tail that the posterior gives a quantity. A simulated one has none."""
    history, worst = past().merged(), tails.Tail()
    with np.errstate(all="ignore"):
        for context in belief.problem.trial_contexts if quantity.graph is not None else ():
            with suppress(*EVALUATION_ERRORS):
                thetas = some_draws(belief, state, _POSTERIOR_TAIL_DRAWS)
                points = belief.density.unconstrain(thetas)
                tail = tails.posterior_tail(quantity, belief.density, points, history, context)
                worst = max(worst, tail)
    return worst


def index_of_draws(belief: Belief, state: State, quantity: ExpectedReward) -> np.ndarray:
    """Return the tail index of each arm's draws of a quantity, or 0 if it cannot be evaluated."""
    with np.errstate(all="ignore"), suppress(*EVALUATION_ERRORS):
        count = _SIMULATED_INDEX_DRAWS if quantity.graph is None else _INDEX_DRAWS
        thetas = some_draws(belief, state, count)
        return tails.tail_index(quantity.unchecked(thetas, belief.problem.usual_context))
    return np.zeros(belief.problem.arms.count)


def _outgrows_processes(belief: Belief, state: State) -> bool:
    """Say whether the reward is neither linear in the processes nor bounded."""
    problem, count = belief.problem, len(belief.problem.latents)
    if nonlinearity(belief.rewards.graph, problem.layout.process_symbols) is None:
        return False
    drawn = some_draws(belief, state, _PROCESS_DRAWS)

    def largest_reward(multiple: float) -> float:
        stretched = [*drawn[:count], *(multiple * x for x in drawn[count:])]
        return np.abs(belief.rewards.unchecked(stretched, problem.usual_context)).max()

    near, far = map(largest_reward, _PROCESS_MULTIPLES)
    return not (np.isfinite(far) and far <= _BOUNDED_GROWTH * near)


def _has_hierarchy(belief: Belief) -> bool:
    """Say whether a prior depends on unknowns. Tails may then lie on curves, which rays miss."""
    return any(used([x.prior], belief.problem.symbols) for x in belief.problem.latents)


def _warn_of_heavy_draws(belief: Belief, state: State) -> None:
    """Warn if the draws of some arm's expected reward look too heavy-tailed to have a mean."""
    index = index_of_draws(belief, state, belief.rewards)
    if index.max() > HEAVY_INDEX:
        finding = f"its draws have a tail index of {index.max():.1f}, and from 1 there is no mean"
        _warn_of_infinite_mean(belief, int(index.argmax()), finding)


def conceivable_values(belief: Belief, state: State) -> list[np.ndarray]:
    """Return draws of the unknowns, and then values ever further from them in many directions.

    An outcome that has no likelihood at any of these is taken to be impossible.
    """
    density, rng = belief.density, np.random.default_rng(0)
    if not density.size:
        return []
    thetas = belief.draw(state, _CONCEIVABLE_DRAWS, np.random.default_rng(0))
    signs = rng.choice([-1.0, 1.0], (_RANDOM_DIRECTIONS, density.size))
    ways = np.vstack([np.ones(density.size), signs])
    for latent, span in zip(belief.problem.latents, density.spans):
        ways[:, span] *= latent.symbol.dtype == "float64"  # Discrete unknowns stay as drawn.
    drawn = density.unconstrain(thetas)
    shifts = np.multiply.outer(_DISTANCES, np.vstack([ways, -ways]) * tails.spread_of(drawn))
    points = drawn[0] + shifts.reshape(-1, density.size)
    return [np.concatenate(pair) for pair in zip(thetas, density.constrain(points))]
