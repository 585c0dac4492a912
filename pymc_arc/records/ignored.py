"""Refuse, or warn of, columns that a bandit would ignore though the user may mean them to count.

*Fixed data* are the ``pm.Data`` that the likelihood reads and that are not inputs of the bandit.
They keep the model's values whatever a frame says.
"""

import numpy as np

from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.graphs.rebuild import used
from pymc_arc.model.inputs import Field
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import at_row, folded
from pymc_arc.records.given import Given
from pymc_arc.records.matching import INPUT_RTOL

_COUNT_NAMES = ("count", "counts", "freq", "frequency")  # They suggest that a row stands for many.


def fixed_data(problem: Problem) -> list[str]:
    """Return the names of the data on which the likelihood depends, and which are not inputs."""
    source = problem.layout.source
    inputs = {x.name for x in problem.layout.context + problem.layout.columns}
    likelihoods = [source.distributions[x.name] for x in problem.outcomes]
    read = used(likelihoods, source.inputs.values())
    return [name for name, x in source.inputs.items() if x in read and name not in inputs]


def require_unchanged(
    problem: Problem, fixed: list[str], given: Given, arm: np.ndarray | None
) -> None:
    """Refuse values of the fixed data that differ from the model's.

    ``arm`` has the position of each row's arm, if that is known.
    """
    for name in fixed:
        if name in given and not (same := _are_unchanged(problem, name, given, arm)).all():
            raise ValueError(
                f"{at_row(given.rows, int(np.argwhere(~same)[0][0]))}{name!r} differs from the "
                "value of that pm.Data in the model, and would be ignored. To make it an input, "
                f"declare the bandit with context={{{name!r}: None}}; or else leave it out."
            )


def _are_unchanged(problem: Problem, name: str, given: Given, arm: np.ndarray | None) -> np.ndarray:
    """Return flags, with a first axis of rows, for the given values that equal the model's.

    Of data that are by arm, only the row's own arm must agree; or any arm, if that is not known.
    """
    in_model = problem.layout.source.data[name].astype(float)
    field = problem.layout.input(name, False).field
    try:
        same = np.isclose(field.numbers(given[name], given.rows), in_model, INPUT_RTOL, 0)
    except ValueError:
        return _are_entries(field, in_model, given)
    if field.arm_axes and arm is not None and in_model.shape[0] == problem.arms.count:
        return same[np.arange(len(arm)), arm]
    return same.reshape(len(same), -1).any(axis=1) if field.arm_axes else same


def _are_entries(field: Field, in_model: np.ndarray, given: Given) -> np.ndarray:
    """Return flags for the rows that repeat one entry of the model's data, such as their group's.

    A column that cannot be read as such entries, such as one of text, is let through.
    """
    try:
        values = field._replace(shape=in_model.shape[1:], entries=()).numbers(
            given[field.name], given.rows
        )
    except ValueError:
        return np.ones(1, bool)
    distinct, places = np.unique(values, axis=0, return_inverse=True)
    entries = np.atleast_1d(in_model)
    close = (np.isclose(x, entries, INPUT_RTOL, 0).reshape(len(entries), -1) for x in distinct)
    return np.array([x.all(axis=1).any() for x in close])[places.ravel()]


def warn_of_counts(problem: Problem, given: Given) -> None:
    """Warn of an ignored column that seems to say how often each row occurred."""
    known = {*problem.layout.source.data, *problem.layout.outcomes, *problem.arms.table}
    for name in given.keys() - known:
        if folded(name) in _COUNT_NAMES:
            values = given[name]
            if values.dtype.kind in "iu" and (values != 1).any():
                warn(
                    f"The column {name!r} is ignored, so each row is one pull. If a row occurred "
                    f"that many times, pass weights={name!r}, and if it is a sum over that many, "
                    f"totals={name!r}; or else drop it.",
                    SurpriseWarning,
                )


def warn_of_steady_columns(problem: Problem, given: Given) -> None:
    """Warn if a column that was constant in the model's ``data`` has other values here.

    Such a column may have gone into the model's arrays as a plain number, which cannot be seen.
    """
    for name, value in problem.source.reading.steady.items():
        is_read = name in problem.layout.outcomes or name in problem.arms.table
        if name in given and not is_read and not given[name].eq(value).all():
            warn(
                f"The column {name!r} is ignored. It was {value:g} in every row of `data`, so it "
                "cannot be told whether the model's arrays were made from it. If one was, add its "
                "function to `data`; or else drop the column.",
                SurpriseWarning,
            )
