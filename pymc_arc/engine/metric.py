"""Read the ``metric`` of ``Bandit.summary``: a quantity to report on in place of the reward."""

from pymc_arc.checks.means import AUDIT_DRAWS, some_draws
from pymc_arc.checks.quantities import audited, refusal_of_average
from pymc_arc.engine.learner import Learner
from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import used
from pymc_arc.model.new_row.trials import SHAPE_ERRORS
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.reward_function import total_reward


def read_metric(learner: Learner, metric: object) -> ExpectedReward:
    """Return each arm's expected value of a metric given the unknowns, or refuse the metric."""
    if not (callable(metric) or isinstance(metric, str)):
        raise ValueError("`metric` must be a function of model variables, or the name of one.")
    problem, count = learner.problem, learner.problem.arms.count
    graph = total_reward(metric, problem.layout, problem.terms.lookahead, "`metric`")
    for unknown in used([graph], problem.source.symbols.values()):
        if unknown not in problem.drawn:
            raise ModelError(
                f"`metric` depends on {unknown.name!r}, of which no pull teaches anything. Declare "
                "the bandit with an `outcome` that shows it."
            )
    try:
        shape = problem.with_reward(graph).try_out(problem.example_context)
    except (*SHAPE_ERRORS, KeyError):
        shape = None
    if shape != (count,):
        raise ModelError(f"`metric` must give one number for each of {count} arms.")
    expected = audited(problem, some_draws(learner.belief, learner.state, AUDIT_DRAWS), graph)
    if expected is None:
        raise ModelError("`metric` has no mean, as an outcome's tails are too heavy. Bound it.")
    posterior = learner.belief, learner.state, learner.past
    if refusal := refusal_of_average(*posterior, expected, "`metric`"):
        raise refusal
    return expected
