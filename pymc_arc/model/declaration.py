"""Turn the arguments of ``Bandit`` into a ``Problem``, whatever kind of model it is given.

This also warns of declarations that are valid, but are likely to be mistakes.
"""

from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import pymc as pm

from pymc_arc.errors import AccuracyWarning, ModelError, SurpriseWarning, warn
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.rows import WITH_TRIALS
from pymc_arc.model.arms import ArmSpace
from pymc_arc.model.arrays.cautions import check_contexts, warn_of_other_units
from pymc_arc.model.arrays.origin import PlainArrays
from pymc_arc.model.bambi import CENTRED_MESSAGE, BambiOrigin, is_bambi, is_centred_inside
from pymc_arc.model.copies import copy_model, graft
from pymc_arc.model.frames import in_pandas
from pymc_arc.model.marginalised import without_marginals
from pymc_arc.model.new_row import indexed, pulls
from pymc_arc.model.origin import Origin
from pymc_arc.model.outcomes import leaves_of
from pymc_arc.model.problem import Problem, ProblemArguments
from pymc_arc.model.recorded import as_fitted
from pymc_arc.model.source import Source, require_whole_data

# A kernel's input draws a warning if its size is this many times its range. The square of this,
# times the precision of a float, is about PyMC's jitter.
_FAR_FROM_ZERO = 1e5
# The problem that each model from ``Bandit.to_model`` was made of.
_CONDITIONED: WeakKeyDictionary[pm.Model, Problem] = WeakKeyDictionary()


def remember(model: pm.Model, parent: Problem) -> pm.Model:
    """Note that a model is a bandit's own, conditioned on its history.

    It lacks the unobserved outcomes, which ``pm.sample`` would sample, and gets them back if it
    becomes a bandit itself.
    """
    _CONDITIONED[model] = parent
    return model


def declare(
    model: object, arms: object, data: object, terms: ProblemArguments, idata: object = None
) -> Problem:
    """Read a PyMC or a Bambi model as a problem. The arguments are those of ``Bandit``."""
    origin: Origin = PlainArrays(data)
    prefix = None
    if is_bambi(model):
        if data is not None:
            raise ModelError("A Bambi model has its own data, so leave out `data`.")
        origin = BambiOrigin(model)
        model = origin.model
    elif not isinstance(model, pm.Model):
        raise ModelError(
            f"`model` must be a pm.Model or a bambi.Model, not a {type(model).__name__}."
        )
    elif parent := _CONDITIONED.get(model):
        model, prefix = _with_outcomes(model, parent), parent.source.prefix
        origin = parent.source.origin if data is None else origin
        if terms.outcome is None:
            terms = terms._replace(outcome=[x.name for x in parent.outcomes])
    else:
        require_whole_data(model)
        model = as_fitted(_unmarginalised(model, idata), idata)
    problem = _read(model, origin, origin.arm_table(as_table(arms)), terms, prefix)
    _check_arrays(problem, data is not None)
    _warn_of_unequal_trials(problem)
    _warn_of_centred_intercept(problem)
    _warn_of_far_inputs(problem)
    return problem


def _unmarginalised(model: pm.Model, idata: object) -> pm.Model:
    plain = without_marginals(model)
    if idata is not None and (back := [x for x in plain.named_vars if x not in model.named_vars]):
        raise ModelError(
            f"The marginalised {back} must be drawn here, and `idata` has no draws of them. Leave "
            "out `idata`."
        )
    return plain


def _with_outcomes(model: pm.Model, parent: Problem) -> pm.Model:
    """Return a copy of a conditioned model, with the variables that conditioning left out."""
    if parent.layout.windows or parent.processes:
        raise ModelError(
            "In this model a pull would follow the first data, and not the history. Declare the "
            "bandit on the first model, and pass it the `history`."
        )
    model, donor = copy_model(model), parent.source.model
    graft(model, donor, {x: x for x in donor.named_vars if x not in model.named_vars})
    return model


def _read(
    model: pm.Model, origin: Origin, arms: object, terms: ProblemArguments, prefix: str | None
) -> Problem:
    """Build the problem. Arms that are a dim which rows index become a table of that index."""
    named = [*_names(arms), *_names(terms.context)]
    source = Source(model, origin.with_inputs(_names(arms), _names(terms.context)), named, prefix)
    if pulls.is_table(arms) or not isinstance(origin, PlainArrays):
        return Problem(source, arms, terms)
    if not (indexes := indexed.indexes(source, arms, terms.outcome, named)):
        return Problem(source, arms, terms)
    for dim, values, levels, datum in indexes:
        origin = origin if datum else origin.with_index(dim, values, levels)
    table = indexed.as_table(indexes, arms)
    origin = origin.with_inputs(table.columns, _names(terms.context))
    return Problem(Source(model, origin, [*named, *table.columns], prefix), table, terms)


def as_table(arms: object) -> object:
    """Turn a Polars or Arrow frame into a dict of columns, as it has no index to label arms by."""
    converted = in_pandas(arms)
    is_foreign_frame = converted is not arms and isinstance(converted, pd.DataFrame)
    return dict(converted.items()) if is_foreign_frame else converted


def _names(given: object) -> list[str]:
    """Return the names of the inputs in an arm table, a space or a context, if it is one."""
    given = given.examples() if isinstance(given, ArmSpace) else given
    return list(given.keys()) if isinstance(given, Mapping | pd.DataFrame) else []


def _check_arrays(problem: Problem, has_data: bool) -> None:
    """Check the inputs that were matched to a model's plain arrays, and warn of doubtful ones."""
    if isinstance(origin := problem.source.origin, PlainArrays):
        check_contexts(problem, origin.frame)
        for doubt in problem.source.reading.doubts if problem.layout.features else ():
            warn(doubt, SurpriseWarning)
        if has_data:
            warn_of_other_units(problem, origin.frame)


def _warn_of_unequal_trials(problem: Problem) -> None:
    """Warn if the default reward is a count out of a number of trials that differs by arm."""
    [outcome, *_] = problem.outcomes
    if problem.terms.reward is not None or not isinstance(outcome.whole.op, WITH_TRIALS):
        return
    if used(outcome.whole.parts[:1], problem.symbols):
        return
    read = problem.source.example_evaluator(outcome.whole.parts[:1], problem.layout.symbols)
    [trials] = read(*problem.values(problem.usual_context))
    if trials.min() < trials.max():
        warn(
            f"The number of trials of {outcome.name!r} differs by arm, from {trials.min():g} to "
            f"{trials.max():g}, so the default reward, its count, favours the arms with more. To "
            "compare rates, pass the probability's name as `reward`; to keep the count, pass "
            f"reward={outcome.name!r}.",
            SurpriseWarning,
        )


def _warn_of_centred_intercept(problem: Problem) -> None:
    """Warn if an outcome added to the PyMC model inside a Bambi one may misread the intercept."""
    source = problem.source
    added = leaves_of(x for x in problem.outcomes if x.name not in problem.layout.source.observed)
    if added and is_centred_inside(source) and used(added, [source.symbols["Intercept"]]):
        warn(
            f"{CENTRED_MESSAGE}, so an outcome written with the formula's own terms is off by "
            "their means times their slopes. Pass the bambi.Model itself, with its predictors as "
            "`arms`.",
            AccuracyWarning,
        )


def _warn_of_far_inputs(problem: Problem) -> None:
    """Warn if a process has inputs that are far from zero for how little they differ.

    PyMC's kernels take a squared distance as x² - 2xy + y², which then has no digits left.
    """
    for process in problem.processes:
        names = [x.name for x in problem.layout.symbols]
        values = problem.values(problem.example_context)
        in_model = evaluate(*problem.layout.source.freeze(process.reads))
        for symbol, past in zip(process.reads, in_model):
            every = np.concatenate([past, values[names.index(symbol.name)]]).astype(float)
            spread, size = np.ptp(every, axis=0), np.abs(every).max(axis=0)
            if np.any((spread > 0) & (size > _FAR_FROM_ZERO * spread)):
                warn(
                    f"The process {process.name!r} takes {symbol.name!r} at values that are far "
                    "from zero for how little they differ, where PyMC's kernels lose their "
                    "precision. Subtract a typical value from that input.",
                    AccuracyWarning,
                )
