"""The ``Origin`` of a Bambi model, whose arrays are made by the terms of its formula."""

from __future__ import annotations

import sys
from collections.abc import Collection, Hashable
from copy import copy
from itertools import product
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_arc._compat import bambi_components, bambi_response
from pymc_arc.errors import ModelError
from pymc_arc.model.bambi.columns import FormulaColumns
from pymc_arc.model.bambi.constants import name_of
from pymc_arc.model.bambi.draws import DrawConverter
from pymc_arc.model.bambi.parsed import names_in
from pymc_arc.model.bambi.predictors import PredictorReader, parsed_terms
from pymc_arc.model.bambi.response import ResponseReader, name_for_totals
from pymc_arc.model.origin import Origin, Part, Reading, per_row_constants
from pymc_arc.model.values import suggestion

if TYPE_CHECKING:
    import bambi

_Arms = TypeVar("_Arms")


def is_bambi(model: object) -> bool:
    """Whether this is a ``bambi.Model``. Whoever has one has imported Bambi, so we need not."""
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def _built(spec: bambi.Model) -> bambi.Model:
    """Return the model if it is built, and else a built copy, which leaves the user's as it is."""
    if spec.built:
        return spec
    spec = copy(spec)
    try:
        with pm.Model(model=None):  # Or it would join a model that the caller has open.
            spec.build()
    except Exception as error:
        has_slash = "contain '/'" in str(error)  # PyMC refuses a name such as I(age / 10).
        advice = " Give that term another name with set_alias." if has_slash else ""
        raise ModelError(f"Bambi cannot build this model. It says: {error}{advice}") from error
    return spec


class BambiOrigin(Origin):
    """Holds the PyMC model that Bambi builds, and how to make each of its arrays for new rows.

    It keeps nothing else of the ``bambi.Model`` but copies of the terms, and so can be pickled.

    Attributes
    ----------
    model
        The PyMC model, with the outcome as ``ResponseReader`` leaves it.
    levels
        The labels of each factor, and of the outcome if it has any.
    """

    inputs_are = "predictor"
    is_formula = True

    def __init__(self, spec: bambi.Model) -> None:
        super().__init__()
        spec = _built(spec)
        components = bambi_components(spec)
        response_term = bambi_response(spec)
        parsed = [x for component in components for x in parsed_terms(component)]
        read = set().union(*map(names_in, [*parsed, response_term.term]))
        names = [name for name in spec.data.columns if name in read]
        data = spec.data.dropna(subset=names)
        columns = FormulaColumns(data[names], parsed)
        predictors = PredictorReader(spec.backend.model, columns)
        for component in components:
            predictors.read(component, spec.center_predictors)
        response = ResponseReader(response_term, spec.backend.model, columns)

        self.model: pm.Model = response.model
        self.hidden = {name_of(x) for x in components}
        self._parts = predictors.parts | response.parts
        self._notes = response.notes
        self._rows = columns.rows
        self._limits = response.limits
        self._draws = DrawConverter(components, spec.center_predictors)
        self._take_inputs(columns, predictors, response)
        self._take_outcome(response, name_of(response_term))
        self._totals = response.totals
        self._total_name = ""  # The name of the input that gives a multinomial's total.
        if self._totals:
            self._total_name = name_for_totals(self._totals[0].data, data, self.columns)
        self._unused = set(data.columns) - {*self.columns, *response.fixed, self._total_name}

    def _take_inputs(
        self, columns: FormulaColumns, predictors: PredictorReader, response: ResponseReader
    ) -> None:
        """Keep the columns that some term reads, in the frame's order. Saved files rely on that."""
        terms = [*predictors.terms, *response.terms]
        read = set().union(*(x.reads for x in terms))
        self.columns = {name: x for name, x in columns.past.items() if name in read}
        self.levels = {name: x for name, x in columns.levels.items() if name in read}
        self.counts = response.counts.union(*(x.integers for x in terms))

    def _take_outcome(self, response: ResponseReader, alias: str) -> None:
        """Keep what is known of the outcome, which Bambi calls ``alias``."""
        name = response.name
        if alias != name:
            self.aliases[alias] = name
        if response.levels:
            self.levels[name] = response.levels
        if response.recipe:
            self.responses[name] = response.recipe
        if response.status:
            self.censoring[name] = response.status

    def read(self, model: pm.Model, named: Collection[Hashable]) -> Reading:
        """Say what the per-row constants are in a copy of ``self.model``, which shares them."""
        reading = Reading(dict(self._parts), columns=dict(self.columns), levels=dict(self.levels))
        reading.notes += self._notes
        for x in self._totals:
            if self._total_name in named or np.ptp(x.data):
                reading.columns[self._total_name] = x.data
                reading.parts[x] = [Part(self._total_name, x.data)]
            else:
                reading.parts[x] = [Part(None, x.data)]
                reading.notes.append(
                    f"Each row totals {x.data[0]}, as in the past. For other totals, name "
                    f"{self._total_name!r} in `context`."
                )
        for x in per_row_constants([*model.basic_RVs, *model.deterministics], [self._rows]):
            if x not in reading.parts and x not in self._limits:
                reading.unmatched[x] = "is no term of the formula, and so is unknown for a new row."
        return reading

    def arm_table(self, arms: _Arms) -> _Arms | pd.DataFrame:
        """Turn the names of factors into a table of all their levels, crossed. Leave other arms."""
        if not isinstance(arms, str | list | tuple):
            return arms
        names = [arms] if isinstance(arms, str) else list(arms)
        factors = [name for name in self.columns if name in self.levels]
        for name in names:
            if name not in factors:
                hint = suggestion(name, factors, "factors")
                raise ModelError(
                    f"{name!r} is not a factor of the formula. {hint}"
                    " For other arms, pass a table of the predictors' values."
                )
        rows = list(product(*(self.levels[name].labels for name in names)))
        labels = [row[0] for row in rows] if isinstance(arms, str) else rows
        return pd.DataFrame(rows, pd.Index(labels, tupleize_cols=False), names)

    def is_unused(self, name: Hashable) -> bool:
        return name in self._unused

    def imported(self, posterior: xr.Dataset) -> xr.Dataset:
        return self._draws.imported(posterior)

    def exported(self, posterior: xr.Dataset) -> xr.Dataset:
        return self._draws.exported(posterior)
