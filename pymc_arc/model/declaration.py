"""From the arguments of ``Bandit`` to a ``Problem``, whatever kind of model it is given."""

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import pymc as pm

from pymc_arc.errors import AccuracyWarning, ModelError, SurpriseWarning, warn
from pymc_arc.graphs.program import Program, evaluate
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.rows import OUT_OF_TRIALS
from pymc_arc.model.arms import Unlisted
from pymc_arc.model.arrays.cautions import check_contexts, warn_of_other_units
from pymc_arc.model.arrays.origin import PlainArrays
from pymc_arc.model.bambi import CENTRED, Bambi, is_bambi, is_centred_inside
from pymc_arc.model.copies import copy_model, graft
from pymc_arc.model.frames import in_pandas
from pymc_arc.model.marginalised import without_marginals
from pymc_arc.model.new_row import indexed, pulls
from pymc_arc.model.origin import Origin
from pymc_arc.model.problem import Problem, Terms
from pymc_arc.model.recorded import as_fitted
from pymc_arc.model.source import Source, require_whole_data

_FAR = 1e5  # The square of this, times the precision of a float, is about PyMC's jitter.
_PARENTS: WeakKeyDictionary[pm.Model, Problem] = WeakKeyDictionary()


def remember(model: pm.Model, parent: Problem) -> pm.Model:
    """Note that a model is a bandit's own, conditioned. It lacks the unobserved outcomes, which
    ``pm.sample`` would sample, and gets them back if it becomes a bandit itself.
    """
    _PARENTS[model] = parent
    return model


def declare(model: Any, arms: Any, data: Any, terms: Terms, idata: Any = None) -> Problem:
    origin: Origin = PlainArrays(data)
    prefix = None
    if is_bambi(model):
        if data is not None:
            raise ModelError("A Bambi model has its own data, so leave out `data`.")
        origin = Bambi(model)
        model = origin.model
    elif not isinstance(model, pm.Model):
        raise ModelError(
            f"`model` must be a pm.Model or a bambi.Model, not a {type(model).__name__}."
        )
    elif parent := _PARENTS.get(model):
        model, prefix = _with_outcomes(model, parent), parent.source.prefix
        origin = parent.source.origin if data is None else origin
        if terms.outcome is None:
            terms = terms._replace(outcome=[x.name for x in parent.outcomes])
    else:
        require_whole_data(model)
        model = as_fitted(_in_plain_terms(model, idata), idata)
    problem = _read(model, origin, origin.arm_table(as_table(arms)), terms, prefix)
    _check_arrays(problem, data is not None)
    _warn_of_unequal_trials(problem)
    _warn_of_centred_intercept(problem)
    _warn_of_far_inputs(problem)
    return problem


def _in_plain_terms(model: pm.Model, idata: Any) -> pm.Model:
    plain = without_marginals(model)
    if idata is not None and (back := [x for x in plain.named_vars if x not in model.named_vars]):
        raise ModelError(
            f"The marginalised {back} must be drawn here, and `idata` has no draws of them. Leave "
            "out `idata`."
        )
    return plain


def _with_outcomes(model: pm.Model, parent: Problem) -> pm.Model:
    if parent.layout.windows or parent.processes:
        raise ModelError(
            "In this model a pull would follow the first data, and not the history. Declare the "
            "bandit on the first model, and pass it the `history`."
        )
    model, donor = copy_model(model), parent.source.model
    graft(model, donor, {x: x for x in donor.named_vars if x not in model.named_vars})
    return model


def _read(model: pm.Model, origin: Origin, arms: Any, terms: Terms, prefix: str | None) -> Problem:
    """Arms that are a dimension which the rows index become a table of that index."""
    named = [*_names(arms), *_names(terms.context)]
    source = Source(model, origin.told(_names(arms), _names(terms.context)), named, prefix)
    if pulls.is_table(arms) or not isinstance(origin, PlainArrays):
        return Problem(source, arms, terms)
    if not (found := indexed.indexes(source, arms, terms.outcome, named)):
        return Problem(source, arms, terms)
    for dim, values, levels, datum in found:
        origin = origin if datum else origin.with_index(dim, values, levels)
    table = indexed.as_table(found, arms)
    origin = origin.told(table.columns, _names(terms.context))
    return Problem(Source(model, origin, [*named, *table.columns], prefix), table, terms)


def as_table(arms: Any) -> Any:
    """A frame that has no index is a dict of columns."""
    found = in_pandas(arms)
    return dict(found.items()) if found is not arms and isinstance(found, pd.DataFrame) else found


def _names(given: Any) -> list[Any]:
    given = given.examples() if isinstance(given, Unlisted) else given
    return list(given.keys()) if isinstance(given, Mapping | pd.DataFrame) else []


def _check_arrays(problem: Problem, has_data: bool) -> None:
    if isinstance(origin := problem.source.origin, PlainArrays):
        check_contexts(problem, origin.frame)
        for doubt in problem.source.reading.doubts if problem.layout.features else ():
            warn(doubt, SurpriseWarning)
        if has_data:
            warn_of_other_units(problem, origin.frame)


def _warn_of_unequal_trials(problem: Problem) -> None:
    [outcome, *_] = problem.outcomes
    if problem.terms.reward is not None or not isinstance(outcome.whole.op, OUT_OF_TRIALS):
        return
    if used(outcome.whole.parts[:1], problem.symbols):
        return
    blanks = problem.source.example_latents(outcome.whole.parts[:1])
    read = Program([*blanks, *problem.layout.symbols], outcome.whole.parts[:1])
    [trials] = read(*blanks.values(), *problem.values(problem.usual_context))
    if trials.min() < trials.max():
        warn(
            f"The number of trials of {outcome.name!r} differs by arm, from {trials.min():g} to "
            f"{trials.max():g}, so the default reward, its count, favours the arms with more. To "
            "compare rates, pass the probability's name as `reward`; to keep the count, pass "
            f"reward={outcome.name!r}.",
            SurpriseWarning,
        )


def _warn_of_centred_intercept(problem: Problem) -> None:
    """An outcome added to the PyMC model inside a Bambi one may misread its intercept."""
    source = problem.source
    added = [
        y
        for x in problem.outcomes
        if x.name not in problem.layout.source.observed
        for y in x.whole.leaves
    ]
    if added and is_centred_inside(source) and used(added, [source.symbols["Intercept"]]):
        warn(
            f"{CENTRED}, so an outcome written with the formula's own terms is off by their means "
            "times their slopes. Pass the bambi.Model itself, with its predictors as `arms`.",
            AccuracyWarning,
        )


def _warn_of_far_inputs(problem: Problem) -> None:
    """PyMC's kernels take a squared distance as x² - 2xy + y², which has no digits left far out."""
    for process in problem.processes:
        names = [x.name for x in problem.layout.symbols]
        values = problem.values(problem.example_context)
        for symbol, own in zip(
            process.reads, evaluate(*problem.layout.source.freeze(process.reads))
        ):
            every = np.concatenate([own, values[names.index(symbol.name)]]).astype(float)
            spread, size = np.ptp(every, axis=0), np.abs(every).max(axis=0)
            if np.any((spread > 0) & (size > _FAR * spread)):
                warn(
                    f"The process {process.name!r} takes {symbol.name!r} at values that are far "
                    "from zero for how little they differ, where PyMC's kernels lose their "
                    "precision. Subtract a typical value from that input.",
                    AccuracyWarning,
                )
