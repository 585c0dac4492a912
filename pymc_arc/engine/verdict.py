"""What each arm is worth, which is the best, and by how much."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_arc.actions.space import unique
from pymc_arc.beliefs.description import describe_draws
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import offered
from pymc_arc.engine.safety import judged
from pymc_arc.model.frames import as_frame
from pymc_arc.model.observations import Action, Context, distinct
from pymc_arc.model.values import at_row, plain_label, suggestion
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.policies.choice import masked
from pymc_arc.records.availability import read_mask
from pymc_arc.records.columns import Given, input_rows, point_of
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


def recommendation(learner: Learner, given: Any, listed: Any) -> Recommendation:
    context, available = learner.reward_context(given), read_mask(learner.problem.arms, listed)
    learner.require_means()
    action, p_best, loss = winner(learner, context, available)
    label, inputs = (None, {}) if action is None else described(learner.problem, action)
    return Recommendation(label, p_best, loss, inputs)


def winner(
    learner: Learner, context: Context, available: Mask
) -> tuple[Action | None, float, float]:
    """Return the action to settle on, its chance of being the best, and its expected loss."""
    space = learner.problem.space
    belief = learner.belief.at(_with_best(learner, context)) if space else learner.belief
    found = judged(learner, belief, context)
    if not (may_win := found.may_win if available is None else found.may_win & available).any():
        return None, np.nan, np.nan
    of_draws = np.average(found.rewards, axis=0, weights=found.weights)
    mean = belief.summaries.reported_means(learner.state, context, of_draws)
    arm, (p_best, top) = int(masked(mean, may_win).argmax()), found.among_safe(available)
    loss = np.average(np.maximum(top - found.rewards[:, arm], 0.0), weights=found.weights)
    action = tuple(belief.problem.table[arm].tolist()) if space else arm
    return action, float(p_best[arm]), float(loss)


def _with_best(learner: Learner, context: Context) -> np.ndarray:
    """Return a space's candidates, and the best row that can be found from their leader."""

    def means(rows: np.ndarray) -> np.ndarray:
        belief = learner.belief.at(rows)
        found = belief.summaries.means(learner.state, context, learner.past)
        return masked(found, judged(learner, belief, context).may_win) if is_guarded else found

    rows, space = offered(learner, context).offer.rows, learner.problem.space
    is_guarded = bool(learner.problem.terms.guardrails)
    best = space.polished(start := rows[means(rows).argmax()], means)
    # That may lie on the edge of what may win, where other draws of a process would rule it out.
    back = space.allowed(best + _RETREATS * (start - best)) if is_guarded else rows[:0]
    return unique(np.vstack([rows, best, back]))


class _Subject(NamedTuple):
    """What a summary is of."""

    belief: Belief  # Its arms are the rows of the summary.
    index: pd.Index
    pulls: np.ndarray
    control: int | None


def summary(learner: Learner, backlog: Backlog, given: Any, control: Any, at: Any) -> pd.DataFrame:
    context, problem = learner.reward_context(given), learner.problem
    learner.require_means()
    if at is not None:
        subject = _at_inputs(learner, at, control)
    elif problem.space:
        subject = _candidates(learner, backlog, context, control)
    else:
        place = None if control is None else problem.arms.position(control)
        index = problem.arms.index(problem.layout.name)
        subject = _Subject(learner.belief, index, learner.history.by_arm(), place)
    found = subject.belief.summaries.describe(learner.state, context, learner.past)
    columns = {"pulls": subject.pulls, **found._asdict()}
    if problem.terms.guardrails:
        safety = judged(learner, subject.belief, context)
        columns |= {"p_best": safety.among_safe()[0], "p_safe": safety.p_safe}
    if subject.control is not None:
        columns |= _lifts(learner, subject.belief, context, subject.control, found.mean)
    return pd.DataFrame(columns, index=subject.index, copy=True)


def _candidates(learner: Learner, backlog: Any, context: Context, control: Any) -> _Subject:
    """Each pull counts for the candidate that is nearest to it."""
    offer, place = offered(learner, context, backlog).offer, None
    if control is not None:
        point = point_of(learner.problem, control)
        offer = type(offer)(offer.space, np.vstack([offer.rows, point]))
        place = offer.place(point)
    belief, (inputs, counts) = learner.belief.at(offer.rows), _pulls(learner)
    pulls = np.bincount(offer.nearest(inputs), counts, len(offer.rows))
    return _Subject(belief, belief.problem.arms.index("arm"), _whole(pulls), place)


def _at_inputs(learner: Learner, at: Any, control: Any) -> _Subject:
    """Only the pulls at just these inputs count."""
    problem, rows = learner.problem, _read_rows(learner, frame := as_frame(at))
    belief, (inputs, counts) = learner.belief.at(rows), _pulls(learner)
    problem.require_features(
        belief.problem.values(problem.example_context), lambda row: at_row(frame.index, row)
    )
    _, group = distinct(np.vstack([rows, inputs]) + 0.0)
    pulls = np.bincount(group[len(rows) :], counts, group.max() + 1)[group[: len(rows)]]
    index = belief.problem.arms.index("arm") if problem.space else frame.index
    if control is None:
        return _Subject(belief, index, _whole(pulls), None)
    label = described(problem, point_of(problem, control))[0] if problem.space else control
    labels = [plain_label(x) for x in index]
    if label not in labels:
        raise ValueError(f"`control` must be a row of `at`. {suggestion(label, labels, 'rows')}")
    return _Subject(belief, index, _whole(pulls), labels.index(label))


def _read_rows(learner: Learner, frame: pd.DataFrame) -> np.ndarray:
    problem, given = learner.problem, Given(learner.problem, frame)
    problem.require_any_rows()
    if problem.restrictions:
        problem.restrictions.require_any_rows()
    for item in (x for x in problem.layout.columns if not given.has(x.field)):
        raise ValueError(f"`at` needs a column for the input {item.name!r}{given.lacks(item.name)}")
    for item in (x for x in problem.layout.context if given.has(x.field)):
        raise ValueError(f"{item.name!r} is a context input, so pass it in `context`, not in `at`.")
    if not len(frame):
        raise ValueError("`at` has no rows.")
    rows = input_rows(problem, given)
    learner.intake.require_known_inputs(rows, frame.index)
    return rows


def _pulls(learner: Learner) -> tuple[np.ndarray, np.ndarray]:
    """Return the inputs of the events that stand, and how many pulls each is."""
    events = learner.history.standing()
    return learner.intake.reader.inputs(events), events.pulls()


def _whole(counts: np.ndarray) -> np.ndarray:
    return np.rint(counts).astype(int) if np.allclose(counts, np.rint(counts), 0, 1e-9) else counts


def _lifts(
    learner: Learner, belief: Belief, context: Context, control: int, mean: np.ndarray
) -> dict[str, np.ndarray]:
    """Each arm's expected reward less the control's, from joint draws."""
    rewards, weights = belief.summaries.reported_rewards(learner.state, context, learner.past)
    gaps = rewards - rewards[:, [control]]
    found = describe_draws(gaps, weights)
    return {
        "lift": mean - mean[control],
        "lift_lower": found.lower,
        "lift_upper": found.upper,
        "p_better": np.average(gaps > 0, axis=0, weights=weights),
    }
