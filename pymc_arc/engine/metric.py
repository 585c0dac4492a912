"""Read a quantity that is to be reported in place of the reward."""

from typing import Any

from pymc_arc.checks.means import some_draws
from pymc_arc.checks.quantities import audited
from pymc_arc.engine.learner import Learner
from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import used
from pymc_arc.model.new_row.trials import MISFITS
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.reward_function import total_reward


def read_metric(learner: Learner, metric: Any) -> ExpectedReward:
    if not (callable(metric) or isinstance(metric, str)):
        raise ValueError("`metric` must be a function of model variables, or the name of one.")
    problem, count = learner.problem, learner.problem.arms.count
    graph = total_reward(metric, problem.layout, problem.terms.lookahead, "`metric`")
    for x in (x for x in used([graph], problem.source.symbols.values()) if x not in problem.drawn):
        raise ModelError(
            f"`metric` depends on {x.name!r}, of which no pull teaches anything. Declare the "
            "bandit with an `outcome` that shows it."
        )
    try:
        shape = problem.with_reward(graph).try_out(problem.example_context)
    except (*MISFITS, KeyError):
        shape = None
    if shape != (count,):
        raise ModelError(f"`metric` must give one number for each of {count} arms.")
    if (found := audited(problem, some_draws(learner.belief, learner.state, 8), graph)) is None:
        raise ModelError("`metric` has no mean, as an outcome's tails are too heavy. Bound it.")
    return found
