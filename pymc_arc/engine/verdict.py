"""Which arm to settle on, and what that may lose."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_arc.actions.space import unique
from pymc_arc.engine.judging import judged
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import offered
from pymc_arc.model.observations import Action, Population
from pymc_arc.policies.backlog import Mask
from pymc_arc.policies.choice import masked
from pymc_arc.records.availability import read_mask
from pymc_arc.records.decisions import described

_RETREATS = 0.5 ** np.arange(1, 6)[:, None]


@dataclass(frozen=True)
class Recommendation:
    """The arm to settle on now.

    Attributes
    ----------
    arm : hashable
        The label of the available arm with the highest posterior mean, among those that the
        guardrails let win. If there is none it is None, and the two numbers are NaN.
    p_best : float
        The probability that it is the best of them. In a space, that is among many candidates
        that hardly differ, so it is small. With guardrails, it is that of being the best safe one.
    expected_loss : float
        What it is expected to lose per pull against the best of them, in units of reward. With
        guardrails, that is against the best safe one, where that is better.
    inputs : dict
        Its row of the table, or its values in a space, by name.
    """

    arm: Hashable
    p_best: float
    expected_loss: float
    inputs: dict[str, Any] = field(default_factory=dict, compare=False)


def recommendation(learner: Learner, given: Any, weights: Hashable, listed: Any) -> Recommendation:
    population = learner.population(given, weights)
    available = read_mask(learner.problem.arms, listed)
    learner.require_means()
    action, p_best, loss = winner(learner, population, available)
    label, inputs = (None, {}) if action is None else described(learner.problem, action)
    return Recommendation(label, p_best, loss, inputs)


def winner(
    learner: Learner, population: Population, available: Mask
) -> tuple[Action | None, float, float]:
    """Return the action to settle on, its chance of being the best, and its expected loss."""
    space = learner.problem.space
    belief = learner.belief.at(_with_best(learner, population)) if space else learner.belief
    found = judged(learner, belief, population)
    if not (may_win := found.may_win if available is None else found.may_win & available).any():
        return None, np.nan, np.nan
    arm, (p_best, top) = int(masked(found.mean, may_win).argmax()), found.among_safe(available)
    loss = np.average(np.maximum(top - found.rewards[:, arm], 0.0), weights=found.weights)
    action = tuple(belief.problem.table[arm].tolist()) if space else arm
    return action, float(p_best[arm]), float(loss)


def _with_best(learner: Learner, population: Population) -> np.ndarray:
    """Return a space's candidates, and the best row that can be found from their leader."""

    def means(rows: np.ndarray) -> np.ndarray:
        belief = learner.belief.at(rows)
        if population.is_one and not is_guarded:
            return belief.summaries.means(learner.state, population.contexts[0], learner.past)
        found = judged(learner, belief, population)
        return masked(found.mean, found.may_win)

    rows, space = offered(learner, population.contexts[0]).offer.rows, learner.problem.space
    is_guarded = bool(learner.problem.terms.guardrails)
    best = space.polished(start := rows[means(rows).argmax()], means)
    # That may lie on the edge of what may win, where other draws of a process would rule it out.
    back = space.allowed(best + _RETREATS * (start - best)) if is_guarded else rows[:0]
    return unique(np.vstack([rows, best, back]))
