"""What each arm is worth, and by how much it beats a control."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_arc.beliefs.description import describe_draws
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.engine.judging import Judged, judged
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.metric import read_metric
from pymc_arc.engine.offers import offered
from pymc_arc.memo import original
from pymc_arc.model.frames import as_frame
from pymc_arc.model.observations import Context, distinct
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.values import at_row, flag, plain_label, real_number, suggestion
from pymc_arc.policies.backlog import Backlog
from pymc_arc.records.columns import Given, input_rows, point_of
from pymc_arc.records.decisions import described


class Question(NamedTuple):
    """The arguments of ``Bandit.summary``."""

    context: Any
    weights: Hashable
    control: Any
    at: Any
    ci_prob: float
    relative: bool
    metric: Any


class _Subject(NamedTuple):
    """What a summary is of."""

    belief: Belief  # Its arms are the rows of the summary.
    index: pd.Index
    pulls: np.ndarray
    control: int | None


def summary(learner: Learner, backlog: Backlog, asked: Question) -> pd.DataFrame:
    ci_prob = real_number(asked.ci_prob, "ci_prob", 0, 1)
    if flag(asked.relative, "relative") and asked.control is None:
        raise ValueError("`relative` is for lifts, so name a `control`.")
    metric = None if asked.metric is None else read_metric(learner, asked.metric)
    population = learner.population(asked.context, asked.weights, metric)
    learner.require_means()
    subject = _subject(learner, backlog, population.contexts[0], asked)
    is_plain = population.is_one and metric is None
    guardrails, belief = learner.problem.terms.guardrails, subject.belief
    if guardrails or subject.control is not None or not is_plain:
        found = judged(learner, belief, population, metric and _at_arms_of(belief, metric))
    if is_plain:  # A route may then know more than its draws say.
        [context] = population.contexts
        table = belief.summaries.describe(learner.state, context, learner.past, ci_prob)
    else:
        table = describe_draws(found.rewards, found.weights, ci_prob)._replace(mean=found.mean)
    columns = {"pulls": subject.pulls, **table._asdict()}
    if guardrails:
        columns |= {"p_best": found.among_safe()[0], "p_safe": found.p_safe}
    if subject.control is not None:
        columns |= lifts(found, subject.control, ci_prob, asked.relative)
    return pd.DataFrame(columns, index=subject.index, copy=True)


def _at_arms_of(belief: Belief, metric: ExpectedReward) -> ExpectedReward:
    if original(belief) is belief:
        return metric
    if not metric.problem.is_reward_by_row:
        raise ValueError(
            "For one arm, `metric` depends on the other arms, or on an array with an entry for "
            "each. Write it with that arm's own inputs."
        )
    return metric.at(belief.problem.table)


def _subject(learner: Learner, backlog: Backlog, context: Context, asked: Question) -> _Subject:
    problem, control = learner.problem, asked.control
    if asked.at is not None:
        return _at_inputs(learner, asked.at, control)
    if problem.space:
        return _candidates(learner, backlog, context, control)
    place = None if control is None else problem.arms.position(control)
    index = problem.arms.index(problem.layout.name)
    return _Subject(learner.belief, index, learner.history.by_arm(), place)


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


def is_positive(found: Judged, arm: int) -> bool:
    """Say whether an arm's reward is above 0 in every draw that counts."""
    counts = True if found.weights is None else found.weights > 1e-9
    return bool(found.rewards[:, arm].min(where=counts, initial=np.inf) > 0)


def lifts(found: Judged, control: int, ci_prob: float, relative: bool) -> dict[str, np.ndarray]:
    """Each arm's expected reward less the control's, from joint draws."""
    base = found.rewards[:, [control]]
    gaps, lift = found.rewards - base, found.mean - found.mean[control]
    p_better = np.average(gaps > 0, axis=0, weights=found.weights)
    if relative:
        if not is_positive(found, control):
            raise ValueError(
                "The control's reward may be zero or negative, so a lift cannot be a share of it. "
                "Leave out `relative`."
            )
        gaps, lift = gaps / np.where(base > 0, base, np.inf), lift / found.mean[control]
    _, _, lower, upper, _ = describe_draws(gaps, found.weights, ci_prob)
    return {"lift": lift, "lift_lower": lower, "lift_upper": upper, "p_better": p_better}
