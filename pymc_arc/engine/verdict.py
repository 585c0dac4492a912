"""Work out ``Bandit.recommend``: which arm to settle on, and what that may lose."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_arc.actions.space import unique
from pymc_arc.engine.judging import judged_draws
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import offered
from pymc_arc.model.observations import Action, Population
from pymc_arc.policies.backlog import Mask
from pymc_arc.policies.choice import masked
from pymc_arc.records.availability import read_mask
from pymc_arc.records.decisions import described

# Under guardrails, rows are also tried at these shares of the way back from the best row of a space
# to where its search began: 1/2, 1/4, ..., 1/32. Their number was not tuned.
_RETREATS = 0.5 ** np.arange(1, 6)[:, None]


@dataclass(frozen=True)
class Recommendation:
    """The arm to settle on now.

    Attributes
    ----------
    arm : hashable
        The label of the available arm with the highest posterior mean, among those that the
        guardrails let win. If there is no such arm this is None, and ``p_best`` and
        ``expected_loss`` are NaN.
    p_best : float
        The probability that it is the best available arm; with guardrails, that it is the best safe
        one. In a space it competes with many candidates that hardly differ, so this is small.
    expected_loss : float
        What it is expected to lose per pull against the best available arm, in units of reward.
        With guardrails, the loss is against the best safe arm, where that is better.
    inputs : dict
        Its row of the table, or its values in a space, by name.
    """

    arm: Hashable
    p_best: float
    expected_loss: float
    inputs: dict[str, Any] = field(default_factory=dict, compare=False)


def recommendation(
    learner: Learner, context: object, weights: Hashable, available: object
) -> Recommendation:
    """Read the arguments of ``Bandit.recommend``, and return its answer in the user's labels."""
    population = learner.population(context, weights)
    mask = read_mask(learner.problem.arms, available)
    learner.require_means()
    action, p_best, loss = winner(learner, population, mask)
    label, inputs = (None, {}) if action is None else described(learner.problem, action)
    return Recommendation(label, p_best, loss, inputs)


def winner(
    learner: Learner, population: Population, available: Mask
) -> tuple[Action | None, float, float]:
    """Return the action to settle on, its chance of being the best, and its expected loss.

    The loss of arm i is E[max(f_best - f_i, 0)], where f_best is each draw's best safe reward.
    """
    space = learner.problem.space
    belief = learner.belief.at(_finalists(learner, population)) if space else learner.belief
    draws = judged_draws(learner, belief, population)
    may_win = draws.may_win if available is None else draws.may_win & available
    if not may_win.any():
        return None, np.nan, np.nan
    arm = int(masked(draws.mean, may_win).argmax())
    p_best, f_best = draws.among_safe(available)
    loss = np.average(np.maximum(f_best - draws.rewards[:, arm], 0.0), weights=draws.weights)
    action = tuple(belief.problem.table[arm].tolist()) if space else arm
    return action, float(p_best[arm]), float(loss)


def _finalists(learner: Learner, population: Population) -> np.ndarray:
    """Return a space's candidates, and the best row that a search from their leader finds."""
    offer = offered(learner, population.contexts[0]).offer
    is_guarded = bool(learner.problem.terms.guardrails)

    def means(rows: np.ndarray) -> np.ndarray:
        belief = learner.belief.at(rows)
        if population.is_one and not is_guarded:
            return belief.summaries.means(learner.state, population.contexts[0], learner.past)
        draws = judged_draws(learner, belief, population)
        return masked(draws.mean, draws.may_win)

    leader = offer.rows[means(offer.rows).argmax()]
    best = offer.space.polished(leader, means)
    rows = [offer.rows, best]
    if is_guarded:
        # `best` may lie on the edge of what may win, where other draws of a process rule it out.
        rows.append(offer.space.allowed(best + _RETREATS * (leader - best)))
    return unique(np.vstack(rows))
