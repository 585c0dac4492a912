"""Refuse a problem that has been read, but from which a bandit could not learn or choose."""

from typing import TYPE_CHECKING

from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import used
from pymc_arc.model.outcomes import leaves_of

if TYPE_CHECKING:
    from pymc_arc.model.problem import Problem


def require_valid(problem: "Problem") -> None:
    _require_something_to_learn(problem)
    _require_finite_features(problem)
    _require_one_reward_per_arm(problem)


def _require_something_to_learn(problem: "Problem") -> None:
    """Require outcomes that follow from unknowns and inputs, and arms that differ."""
    layout, leaves = problem.layout, leaves_of(problem.outcomes)
    names = ", ".join(repr(x.name) for x in problem.outcomes)
    if "arm" in [*layout.outcomes, *(x.name for x in layout.context)]:
        raise ModelError("An outcome or a context is named 'arm', which is the label's column.")
    if not used(leaves, problem.drawn):
        raise ModelError(f"{names} depends on no unknown, so there is nothing to learn.")
    for name in {x.name for x in layout.context + layout.columns} & layout.outcomes.keys():
        raise ModelError(
            f"The distribution of {name!r} uses its own observed values, which a pull does not "
            "have beforehand. Put what is known in advance in a column of its own."
        )
    read = layout.inputs_read([*leaves, problem.reward])
    if layout.columns and read.isdisjoint(problem.arms.table):
        raise ModelError(
            f"Neither {names} nor the reward depends on the arm inputs "
            f"{list(problem.arms.table)}, so all arms are the same. Use them in the model."
        )


def _require_finite_features(problem: "Problem") -> None:
    if not problem.layout.features:
        return
    try:
        values = problem.values(problem.usual_context)
        problem.require_features(values, lambda arm: f"For arm {problem.arms.labels[arm]!r}, ")
    except ValueError as error:
        raise ModelError(str(error)) from None


def _require_one_reward_per_arm(problem: "Problem") -> None:
    count = problem.arms.count
    try:
        shape = problem.try_out(problem.example_context)
    except (ValueError, IndexError, KeyError) as error:
        raise ModelError(
            f"`reward` cannot be evaluated for {count} arms, as the shapes or indexes in it do "
            "not fit. Give each array in it one entry for each arm."
        ) from error
    if shape != (count,):
        raise ModelError(f"`reward` must give one number per arm, ({count},), not {shape}.")
