"""Check a belief's expected rewards against its own draws before they are trusted."""

from contextlib import suppress

import numpy as np

from pymc_arc import limits
from pymc_arc.beliefs.conjugate.closed_form import ClosedForm
from pymc_arc.beliefs.protocol import Belief, Past, State
from pymc_arc.checks import audit, tails
from pymc_arc.errors import AccuracyWarning, ModelError, warn
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.model.observations import alone
from pymc_arc.model.reward import Averaging, no_finite_mean

# Far from the draws, a model's graph or a sampler may raise. Then nothing can be told.
UNTOLD = (ValueError, OverflowError, IndexError)
_DISTANCES = 2.0 ** np.arange(32)  # How far values that are conceivable lie, in spreads.


def some_draws(belief: Belief, state: State, count: int) -> list[np.ndarray]:
    problem, rng = belief.problem, np.random.default_rng(0)
    return belief.draw_at(state, problem.values(problem.usual_context), count, rng)


def _is_exact(belief: Belief) -> bool:
    """A conjugate family states its own predictive mean, and says when that is infinite."""
    return isinstance(belief, ClosedForm) and belief.predictive.multilinear


def _can_probe(belief: Belief) -> bool:
    """Rays through the unknowns say nothing of a process, whose values are not among those."""
    if belief.problem.processes:
        return False
    return not _is_exact(belief) and belief.problem.arms.count <= limits.ARMS_FROM_DRAWS


def borne_out(belief: Belief, start: State) -> Averaging:
    """The cheapest way to average over outcomes that agrees with draws."""
    rewards = belief.rewards
    if rewards.is_evident or _is_exact(belief):
        return rewards.averaging
    with np.errstate(all="ignore"):
        sound = audit.sound_averaging(rewards, some_draws(belief, start, 8))
        if sound is rewards.averaging and isinstance(belief, ClosedForm):
            with suppress(*UNTOLD):
                return Averaging.SIMULATION if _predictive_is_refuted(belief, start) else sound
    return sound


def _predictive_is_refuted(belief: Belief, start: State) -> bool:
    thetas = some_draws(belief, start, audit.simulations(belief.rewards))
    rng = np.random.default_rng(1)
    return any(
        audit.refutes(
            belief.rewards.repeated(thetas, context, 1, rng)[:, 0],
            belief.dynamics(start, alone(context)).present().mean,
        )
        for context in belief.problem.trial_contexts
    )


def _warn(belief: Belief, arm: int, finding: str) -> None:
    warn(
        f"The expected reward of arm {belief.problem.arms.labels[arm]!r} may be infinite: "
        f"{finding}. Use a prior or an outcome with lighter tails, or bound the reward.",
        AccuracyWarning,
    )


def require_outcome_means(belief: Belief, start: State) -> None:
    """Refuse a reward that has no mean even when the unknowns are given."""
    if belief.rewards.is_evident or not _can_probe(belief):
        return
    found = []
    with np.errstate(all="ignore"), suppress(*UNTOLD):
        thetas = some_draws(belief, start, 16)
        found = tails.outcome_tails(belief.rewards, thetas, belief.problem.usual_context)
    heavy = [x for x in found if x.level > tails.INFINITE]
    if heavy and len(heavy) == len(found):
        cause = f", as the tails of {heavy[0].variable!r} are too heavy"
        raise no_finite_mean(belief.problem, heavy[0].arm, cause)
    if len(heavy) > len(found) / 4:
        finding = f"{heavy[0].variable!r} has no mean at plausible values of the unknowns"
        _warn(belief, heavy[0].arm, finding)


def refusal_of_mean(belief: Belief, state: State, past: Past) -> ModelError | None:
    """Why the posterior gives some reward no mean, if it gives none. More data may mend that."""
    if belief.problem.processes and _outgrows_processes(belief, state):
        _warn_of_heavy_draws(belief, state)
    if not _can_probe(belief):
        return None
    problem, worst, history = belief.problem, tails.Tail(), past().merged()
    with np.errstate(all="ignore"):
        for context in problem.trial_contexts if belief.rewards.graph is not None else ():
            with suppress(*UNTOLD):
                points = belief.density.unconstrain(some_draws(belief, state, 128))
                found = tails.posterior_tail(
                    belief.rewards, belief.density, points, history, context
                )
                worst = max(worst, found)
    if worst.level > tails.INFINITE:
        cause = f", as the belief about {worst.variable!r} has too heavy a tail"
        return no_finite_mean(problem, worst.arm, cause)
    if worst.level > tails.DOUBTFUL:
        _warn(belief, worst.arm, f"it grows faster than the tail of {worst.variable!r} falls")
    elif belief.rewards.graph is None or (worst.unbounded and _has_hierarchy(belief)):
        _warn_of_heavy_draws(belief, state)
    return None


def _outgrows_processes(belief: Belief, state: State) -> bool:
    """Whether the reward is neither linear in the processes nor bounded."""
    problem, count = belief.problem, len(belief.problem.latents)
    if nonlinearity(belief.rewards.graph, problem.layout.process_symbols) is None:
        return False
    drawn = some_draws(belief, state, 16)
    stretched = ([*drawn[:count], *(far * x for x in drawn[count:])] for far in (1e3, 1e6))
    near, far = (
        np.abs(belief.rewards.unchecked(x, problem.usual_context)).max() for x in stretched
    )
    return not (np.isfinite(far) and far <= 2 * near)


def _has_hierarchy(belief: Belief) -> bool:
    """Tails may then lie along curves, which no ray follows."""
    return any(used([x.prior], belief.problem.symbols) for x in belief.problem.latents)


def _warn_of_heavy_draws(belief: Belief, state: State) -> None:
    with np.errstate(all="ignore"), suppress(*UNTOLD):
        thetas = some_draws(belief, state, 2000 if belief.rewards.graph is not None else 600)
        index = tails.tail_index(belief.rewards.unchecked(thetas, belief.problem.usual_context))
        if index.max() > 0.8:
            finding = (
                f"its draws have a tail index of {index.max():.1f}, and from 1 there is no mean"
            )
            _warn(belief, int(index.argmax()), finding)


def conceivable(belief: Belief, state: State) -> list[np.ndarray]:
    """Draws of the unknowns, and then values ever further from them in many directions."""
    density, rng = belief.density, np.random.default_rng(0)
    if not density.size:
        return []
    thetas = belief.draw(state, 2000, np.random.default_rng(0))
    ways = np.vstack([np.ones(density.size), rng.choice([-1.0, 1.0], (7, density.size))])
    for latent, span in zip(belief.problem.latents, density.spans):
        ways[:, span] *= latent.symbol.dtype == "float64"
    drawn = density.unconstrain(thetas)
    shifts = np.multiply.outer(_DISTANCES, np.vstack([ways, -ways]) * tails.spread_of(drawn))
    points = drawn[0] + shifts.reshape(-1, density.size)
    return [np.concatenate(pair) for pair in zip(thetas, density.constrain(points))]
