"""Build what ``Bandit.posterior`` returns: draws in ArviZ's groups, with the model's dims."""

from collections.abc import Hashable, Sequence
from itertools import islice, product

import numpy as np
import xarray as xr

from pymc_arc import limits
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import offered
from pymc_arc.engine.writing import SampleResult, writable_fit
from pymc_arc.errors import AccuracyWarning, warn
from pymc_arc.model.bambi import CENTRED_MESSAGE, is_centred_inside
from pymc_arc.model.fits import (
    PosteriorWriter,
    constant_data,
    coordinate,
    model_coordinate,
    one_chain,
)
from pymc_arc.model.observations import Rows
from pymc_arc.model.pointwise import pointwise
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import generator

_SAMPLED_GROUPS = ("posterior", "log_likelihood")  # These have the dims chain and draw.


def posterior(
    learner: Learner,
    draws: int,
    random_seed: object,
    log_likelihood: bool,
    rewards: bool,
    context: object,
) -> SampleResult:
    """Draw from the posterior. Without ``random_seed``, the draws follow from the learner."""
    if context is not None and not rewards:
        raise ValueError("`context` is for the expected rewards: pass rewards=True with it.")
    if is_centred_inside(learner.problem.source):
        warn(
            f"{CENTRED_MESSAGE}, so Bambi's `predict` would misread these draws. For draws that "
            "it takes, declare the bandit with the bambi.Model itself.",
            AccuracyWarning,
        )
    if random_seed is None:
        rng = np.random.default_rng([learner.seed, int(learner.clock), 0])
    else:
        rng = generator(random_seed)
    belief = learner.belief
    as_dataset = belief.derived.get("writer", lambda: PosteriorWriter(learner.problem))
    if rewards:
        parsed = learner.reward_context(context)
        if learner.problem.space:
            belief = offered(learner, parsed).knowledge.belief
        thetas, expected = belief.summaries.with_rewards(
            learner.state, parsed, draws, rng, learner.past
        )
        groups = {"posterior": _with_rewards(as_dataset(thetas), belief.problem, expected)}
    else:
        thetas = belief.summaries.report(learner.state, draws, rng, learner.past)
        groups = {"posterior": as_dataset(thetas)}
    if log_likelihood:
        groups |= _likelihood_groups(learner, thetas)
    if constants := constant_data(learner.problem.source.model):
        groups["constant_data"] = constants
    for name in groups.keys() & _SAMPLED_GROUPS:
        groups[name] = groups[name].assign_attrs(sample_dims=["chain", "draw"])
    return writable_fit(groups)


def _with_rewards(posterior: xr.Dataset, problem: Problem, expected: np.ndarray) -> xr.Dataset:
    """Return the posterior with the variable ``expected_reward``, from an array (draws, arms)."""
    if "expected_reward" in posterior:
        raise ValueError("The model has a variable of its own named 'expected_reward'.")
    axes = {}
    for dim, labels in _axes_of_arms(problem).items():
        is_models_dim = dim in problem.source.model.coords
        index = model_coordinate(labels) if is_models_dim else coordinate(labels)
        # The model may use the same name for a variable, or for a dim with other labels.
        while dim in posterior.variables and not index.equals(posterior.indexes.get(dim)):
            dim += "_"
        axes[dim] = index
    values = expected.reshape(-1, *map(len, axes.values()))
    coords = {dim: (dim, x) for dim, x in axes.items()}
    return posterior.assign(expected_reward=one_chain(values, list(axes), coords))


def _axes_of_arms(problem: Problem) -> dict[str, list[Hashable]]:
    """Return the dims that the arms are laid out along, with the labels of each.

    They are a grid's dims, or the crossed factors of a formula, or else one dim of all the arms.
    """
    arms, dims = problem.arms, problem.arms.grid
    if problem.source.origin.is_formula and not problem.space and _are_factors_crossed(problem):
        dims = tuple(f"arm_{name}" for name in arms.table)
    if not dims:
        return {problem.layout.name: arms.labels}
    return {dim: list(dict.fromkeys(x)) for dim, x in zip(dims, zip(*arms.labels))}


def _are_factors_crossed(problem: Problem) -> bool:
    """Say whether the arms are every combination of some inputs' levels, and are labelled so."""
    arms, inputs = problem.arms, problem.layout.columns
    if not all(x.field.levels for x in inputs):
        return False
    values = [list(x.present(arms.table[x.name])) for x in inputs]
    crossed = islice(product(*map(dict.fromkeys, values)), arms.count + 1)
    return arms.labels == list(zip(*values)) == list(crossed)


def _likelihood_groups(learner: Learner, thetas: Sequence[np.ndarray]) -> dict[str, xr.Dataset]:
    """Return the groups that ``az.loo`` needs, over the model's own data and the history."""
    problem = learner.problem
    if problem.processes:
        raise ValueError(
            "A Gaussian process ties the observations together, so they have no likelihoods of "
            "their own here. Sample `to_model()`, and call pm.compute_log_likelihood on that."
        )
    if learner.drift is not None or problem.layout.shared_noise:
        raise ValueError(
            "With `drift`, or with noise that arms share, the observations have no likelihoods of "
            "their own under one posterior. Declare the bandit without, and pass it `history`."
        )
    rows = _one_for_each_pull(learner, len(thetas[0]))
    observed, log_likelihood = {}, {}
    for k, outcome in enumerate(problem.outcomes):
        points = pointwise(problem, k, thetas, rows)
        dims = [f"{outcome.name}_dim_{i}" for i in range(points.observed.ndim)]
        coords = {dim: np.arange(n) for dim, n in zip(dims, points.observed.shape)}
        observed[outcome.name] = xr.DataArray(points.observed, coords, dims)
        log_likelihood[outcome.name] = one_chain(points.log_likelihood, dims[:1])
    return {"observed_data": xr.Dataset(observed), "log_likelihood": xr.Dataset(log_likelihood)}


def _one_for_each_pull(learner: Learner, draws: int) -> Rows:
    """Return the history's rows, with a row of weight w repeated w times."""
    rows = learner.past()
    if learner.history.has_made_up_pulls or (rows.weight % 1).any():
        raise ValueError(
            "The history has totals or fractional weights, which do not tell each pull's own "
            "likelihood. Pass a new bandit the pulls themselves."
        )
    if (rows.weight == 1).all():
        return rows
    size = draws * int(rows.weight.sum())
    limits.require(size, limits.DENSE_ELEMENTS, "log-likelihoods of a draw and a pull", ValueError)
    return rows.take(np.repeat(np.arange(len(rows.arm)), rows.weight.astype(int)))
