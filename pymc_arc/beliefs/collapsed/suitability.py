"""Which models are collapsed. A process has no other route, and a hierarchy must gain by it."""

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph import ancestors

from pymc_arc import limits
from pymc_arc.beliefs.collapsed.marginal import Hierarchy
from pymc_arc.beliefs.collapsed.structure import structure_of
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.rebuild import scalar_op
from pymc_arc.model.density import Density
from pymc_arc.model.diagnosis import is_process
from pymc_arc.model.problem import Problem
from pymc_arc.model.reward import ExpectedReward

# These are round numbers, beyond which drawing all the unknowns is judged to be the better way.
_MOST_WEIGHTS = 1000  # Each draw of θ factorises a matrix with a row for each weight.
_MOST_LEVELS = 12  # A context with no more values than this in the model's data is taken to recur.


def hierarchy_of(rewards: ExpectedReward, density: Density) -> Hierarchy:
    """Return the graphs of the collapsed model, or raise ``Declined`` if there is none."""
    structure = structure_of(rewards)
    if (size := sum(x.size for x in structure.hyperparameters)) > limits.HYPERPARAMETERS:
        raise Declined(
            f"{size} unknowns are not Gaussian given the others, which is more than the limit of "
            f"{limits.HYPERPARAMETERS}"
        )
    if not (structure.weights or rewards.problem.processes):
        raise Declined("nothing in it is Gaussian given the rest")
    hierarchy, problem = Hierarchy(density, structure), rewards.problem
    prior, thetas = hierarchy.prior, hierarchy.examples
    for k, places in enumerate(prior.places(problem.values(problem.example_context))):
        at_arms = prior.process_at(k, thetas.draws, places)
        prior.paired(thetas, at_arms, at_arms)  # This refuses an arm that the kernel cannot take.
    return hierarchy


def may_gain(problem: Problem, is_tuned: bool) -> bool:
    """Say, by a quick test, whether a model with no process of its rows is worth collapsing.

    Every update reads all the distinct rows again. So those must recur, unless the model stands for
    a process. A hierarchy whose sampler the user has tuned is left to that sampler.
    """
    is_normal = all(isinstance(x.rows.op, pm.Normal) for x in problem.outcomes)
    is_grouped = any(x.size > 1 for x in problem.latents)
    if not (is_normal and is_grouped):
        return False
    return _stands_for_process(problem) or (not is_tuned and _rows_recur(problem))


def _stands_for_process(problem: Problem) -> bool:
    """Say whether the model has a process's covariance, or a basis of sines.

    Bambi makes its basis in NumPy, so that one is known by its coefficients' name.
    """
    graphs = [*(x.prior for x in problem.latents), *problem.outcomes[0].rows.leaves]
    has_sines = any(isinstance(scalar_op(x), ps.Sin) for x in ancestors(graphs))
    return is_process(graphs) or has_sines or any("hsgp" in x.name for x in problem.latents)


def _rows_recur(problem: Problem) -> bool:
    """Say whether the arms are listed, and each context is an index or takes few values."""
    data = problem.layout.source.data

    def has_few_values(name: str) -> bool:
        return len(data[name]) > _MOST_LEVELS and len(np.unique(data[name])) <= _MOST_LEVELS

    are_few = (x.whole or (x.rowwise and has_few_values(x.name)) for x in problem.layout.context)
    return not problem.space and not problem.layout.windows and all(are_few)


def require_gain(hierarchy: Hierarchy) -> None:
    """Decline unless the weights outnumber θ, are exact given θ, and have a scale in θ."""
    structure, problem = hierarchy.structure, hierarchy.problem
    terms = [x for x in [*structure.outcomes, *structure.existing] if x.predictor is not None]
    if not all(x.is_normal for x in terms) or structure.outcomes[0].predictor is None:
        raise Declined("its likelihood is not Gaussian")
    if not len(hierarchy.columns) < hierarchy.prior.size <= _MOST_WEIGHTS:
        raise Declined("its Gaussian unknowns are too few or too many")
    values, count = problem.every_arm(problem.trial_contexts[-1]), problem.arms.count
    first, second = hierarchy.outcomes[0].read(hierarchy.examples, values, count).design
    if np.array_equal(first, second):
        raise Declined("no scale of its Gaussian unknowns is unknown")
