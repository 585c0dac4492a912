"""Build the table of ``Bandit.summary``: each arm's expected reward, and any lifts."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_arc.actions.offer import Offer
from pymc_arc.beliefs.description import describe_draws
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.engine.judging import RewardDraws, judged_draws
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.metric import read_metric
from pymc_arc.engine.offers import offered
from pymc_arc.memo import original
from pymc_arc.model.frames import as_frame
from pymc_arc.model.observations import Context, distinct
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.values import at_row, flag, plain_label, real_number, suggestion
from pymc_arc.policies.backlog import Backlog
from pymc_arc.records.columns import input_rows, point_of
from pymc_arc.records.decisions import described
from pymc_arc.records.given import Given

_ROUNDING = 1e-9  # A sum of weights that is this near a whole number of pulls is shown as one.
_NEGLIGIBLE_WEIGHT = 1e-9  # A draw with less weight than this cannot show a reward to be negative.


class SummaryOptions(NamedTuple):
    """The arguments of ``Bandit.summary``, as the user gave them."""

    context: object
    weights: Hashable
    control: object
    at: object
    ci_prob: object
    relative: object
    metric: object


class _SummaryRows(NamedTuple):
    """The rows of a summary: the arms, a space's candidates, or the inputs given as ``at``."""

    belief: Belief  # The learner's belief, or a twin of it, whose arms are these rows.
    index: pd.Index  # Their labels.
    pulls: np.ndarray  # (rows,) How many pulls count for each.
    control: int | None  # The position of the control, if there is one.


def summary(learner: Learner, backlog: Backlog, options: SummaryOptions) -> pd.DataFrame:
    ci_prob = real_number(options.ci_prob, "ci_prob", 0, 1)
    relative = flag(options.relative, "relative")
    if relative and options.control is None:
        raise ValueError("`relative` is for lifts, so name a `control`.")
    metric = None if options.metric is None else read_metric(learner, options.metric)
    population = learner.population(options.context, options.weights, metric)
    learner.require_means()
    belief, index, pulls, control = _rows(learner, backlog, population.contexts[0], options)
    guardrails = learner.problem.terms.guardrails
    # Of the reward at one context a route may know more than draws say, such as exact quantiles.
    route_describes = population.is_one and metric is None
    if guardrails or control is not None or not route_describes:
        draws = judged_draws(learner, belief, population, metric and _at_arms_of(belief, metric))
    if route_describes:
        [context] = population.contexts
        description = belief.summaries.describe(learner.state, context, learner.past, ci_prob)
    else:
        description = describe_draws(draws.rewards, draws.weights, ci_prob)
        description = description._replace(mean=draws.mean)
    columns = {"pulls": pulls, **description._asdict()}
    if guardrails:
        columns["p_best"], _ = draws.among_safe()
        columns["p_safe"] = draws.p_safe
    if control is not None:
        columns |= lifts(draws, control, ci_prob, relative)
    return pd.DataFrame(columns, index=index, copy=True)


def _at_arms_of(belief: Belief, metric: ExpectedReward) -> ExpectedReward:
    """Return a metric of the declared arms at the arms of ``belief``, which may be other rows."""
    if original(belief) is belief:
        return metric
    if not metric.problem.is_reward_by_row:
        raise ValueError(
            "For one arm, `metric` depends on the other arms, or on an array with an entry for "
            "each. Write it with that arm's own inputs."
        )
    return metric.at(belief.problem.table)


def _rows(
    learner: Learner, backlog: Backlog, context: Context, options: SummaryOptions
) -> _SummaryRows:
    problem, control = learner.problem, options.control
    if options.at is not None:
        return _rows_at_inputs(learner, options.at, control)
    if problem.space:
        return _rows_of_candidates(learner, backlog, context, control)
    position = None if control is None else problem.arms.position(control)
    index = problem.arms.index(problem.layout.name)
    return _SummaryRows(learner.belief, index, learner.history.by_arm(), position)


def _rows_of_candidates(
    learner: Learner, backlog: Backlog, context: Context, control: object
) -> _SummaryRows:
    """Return a space's candidates and the control. Each pull counts for the nearest of them."""
    offer = offered(learner, context, backlog).offer
    position = None
    if control is not None:
        point = point_of(learner.problem, control)
        offer = Offer(offer.space, np.vstack([offer.rows, point]))
        position = offer.place(point)
    belief = learner.belief.at(offer.rows)
    inputs, counts = _pulled_inputs(learner)
    pulls = np.bincount(offer.nearest(inputs), counts, len(offer.rows))
    return _SummaryRows(belief, belief.problem.arms.index("arm"), _rounded(pulls), position)


def _rows_at_inputs(learner: Learner, at: object, control: object) -> _SummaryRows:
    """Return the rows of the table ``at``. A pull counts for a row only if its inputs are equal."""
    problem, frame = learner.problem, as_frame(at)
    rows = _read_inputs(learner, frame)
    belief = learner.belief.at(rows)
    inputs, counts = _pulled_inputs(learner)
    problem.require_features(
        belief.problem.values(problem.example_context), lambda row: at_row(frame.index, row)
    )
    _, group = distinct(np.vstack([rows, inputs]) + 0.0)  # Adding 0.0 turns -0.0 into 0.0.
    group_of_row, group_of_pull = np.split(group, [len(rows)])
    pulls = _rounded(np.bincount(group_of_pull, counts, group.max() + 1)[group_of_row])
    index = belief.problem.arms.index("arm") if problem.space else frame.index
    if control is None:
        return _SummaryRows(belief, index, pulls, None)
    label = described(problem, point_of(problem, control))[0] if problem.space else control
    labels: list[object] = [plain_label(x) for x in index]
    if label not in labels:
        raise ValueError(f"`control` must be a row of `at`. {suggestion(label, labels, 'rows')}")
    return _SummaryRows(belief, index, pulls, labels.index(label))


def _read_inputs(learner: Learner, frame: pd.DataFrame) -> np.ndarray:
    """Return the frame ``at`` as rows like those of the arm table, or refuse it."""
    problem, given = learner.problem, Given(learner.problem, frame)
    problem.require_any_rows()
    if problem.restrictions:
        problem.restrictions.require_any_rows()
    for item in problem.layout.columns:
        if not given.has(item.field):
            hint = given.lacks(item.name)
            raise ValueError(f"`at` needs a column for the input {item.name!r}{hint}")
    for item in problem.layout.context:
        if given.has(item.field):
            raise ValueError(
                f"{item.name!r} is a context input, so pass it in `context`, not in `at`."
            )
    if not len(frame):
        raise ValueError("`at` has no rows.")
    rows = input_rows(problem, given)
    learner.intake.require_known_inputs(rows, frame.index)
    return rows


def _pulled_inputs(learner: Learner) -> tuple[np.ndarray, np.ndarray]:
    """Return the inputs of each event that is learnt from, and how many pulls it stands for."""
    events = learner.history.standing()
    return learner.intake.reader.inputs(events), events.pulls()


def _rounded(counts: np.ndarray) -> np.ndarray:
    """Return numbers of pulls as integers, unless some weights were not whole."""
    whole = np.rint(counts)
    return whole.astype(int) if np.allclose(counts, whole, rtol=0, atol=_ROUNDING) else counts


def is_positive(draws: RewardDraws, arm: int) -> bool:
    """Say whether an arm's reward is above 0 in every draw that has any weight to speak of."""
    has_weight = True if draws.weights is None else draws.weights > _NEGLIGIBLE_WEIGHT
    return bool(draws.rewards[:, arm].min(where=has_weight, initial=np.inf) > 0)


def lifts(
    draws: RewardDraws, control: int, ci_prob: float, relative: bool
) -> dict[str, np.ndarray]:
    """Return the columns that compare each arm i with the control c, from joint draws.

    The lift is E[f_i] - E[f_c], and its interval is from the draws of f_i - f_c. With ``relative``,
    the first is divided by E[f_c], and each draw by its own f_c.
    """
    f_c = draws.rewards[:, [control]]
    gaps = draws.rewards - f_c  # (draws, arms)
    lift = draws.mean - draws.mean[control]
    p_better = np.average(gaps > 0, axis=0, weights=draws.weights)
    if relative:
        if not is_positive(draws, control):
            raise ValueError(
                "The control's reward may be zero or negative, so a lift cannot be a share of it. "
                "Leave out `relative`."
            )
        gaps = gaps / np.where(f_c > 0, f_c, np.inf)
        lift = lift / draws.mean[control]
    _, _, lower, upper, _ = describe_draws(gaps, draws.weights, ci_prob)
    return {"lift": lift, "lift_lower": lower, "lift_upper": upper, "p_better": p_better}
