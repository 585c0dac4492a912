"""A Bambi model as the origin of the arrays in its PyMC model."""

import sys
from collections.abc import Collection
from copy import copy
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_arc._compat import bambi_components, bambi_response
from pymc_arc.errors import ModelError
from pymc_arc.model.bambi.calls import names_in
from pymc_arc.model.bambi.columns import Columns
from pymc_arc.model.bambi.design import Design, parsed_terms
from pymc_arc.model.bambi.draws import Draws
from pymc_arc.model.bambi.places import name_of
from pymc_arc.model.bambi.response import Response, name_for_totals
from pymc_arc.model.origin import Origin, Part, Reading, per_row_constants
from pymc_arc.model.values import suggestion


def is_bambi(model: Any) -> bool:
    """Bambi is optional, and is never imported here: whoever has its model has done that."""
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def _built(spec: Any) -> Any:
    if spec.built:
        return spec
    spec = copy(spec)
    try:
        with pm.Model(model=None):  # Or it would join a model that the caller has open.
            spec.build()
    except Exception as error:
        advice = " Give that term another name with set_alias." * ("contain '/'" in str(error))
        raise ModelError(f"Bambi cannot build this model. It says: {error}{advice}") from error
    return spec


class Bambi(Origin):
    """It keeps nothing of Bambi's model but copies of the terms, and so can be pickled."""

    inputs_are, is_formula = "predictor", True

    def __init__(self, spec: Any) -> None:
        super().__init__()
        spec = _built(spec)
        components, given = bambi_components(spec), bambi_response(spec)
        parsed = [x for component in components for x in parsed_terms(component)]
        read = set().union(*map(names_in, [*parsed, given.term]))
        names = [name for name in spec.data.columns if name in read]
        data = spec.data.dropna(subset=names)
        columns = Columns(data[names], parsed)
        design = Design(spec.backend.model, columns)
        for component in components:
            design.read(component, spec.center_predictors)
        response = Response(given, spec.backend.model, columns)
        self.model: pm.Model = response.model
        self.hidden = {name_of(x) for x in components}
        self._parts, self._notes = design.parts | response.parts, response.notes
        self._rows, self._limits = columns.rows, response.limits
        self._draws = Draws(components, spec.center_predictors)
        self._take_inputs(columns, design, response)
        self._take_outcome(response, name_of(given))
        self._totals, self._total = response.totals, ""
        if self._totals:
            self._total = name_for_totals(self._totals[0].data, data, self.columns)
        self._unused = set(data.columns) - {*self.columns, *response.fixed, self._total}

    def _take_inputs(self, columns: Columns, design: Design, response: Response) -> None:
        """They keep the order of the frame, which is part of the saved formats."""
        terms = [*design.terms, *response.terms]
        read = set().union(*(x.reads for x in terms))
        self.columns = {name: x for name, x in columns.past.items() if name in read}
        self.levels = {name: x for name, x in columns.levels.items() if name in read}
        self.counts = response.counts.union(*(x.integers for x in terms))

    def _take_outcome(self, response: Response, alias: str) -> None:
        name = response.name
        if alias != name:
            self.aliases[alias] = name
        if response.levels:
            self.levels[name] = response.levels
        if response.recipe:
            self.responses[name] = response.recipe
        if response.status:
            self.censoring[name] = response.status

    def read(self, model: Any, named: Collection[Any]) -> Reading:
        """Copies of a model share its constants, which were found when it was first read."""
        found = Reading(dict(self._parts), columns=dict(self.columns), levels=dict(self.levels))
        found.notes += self._notes
        for x in self._totals:
            if self._total in named or np.ptp(x.data):
                found.columns[self._total] = x.data
                found.parts[x] = [Part(self._total, x.data)]
            else:
                found.parts[x] = [Part(None, x.data)]
                found.notes.append(
                    f"Each row totals {x.data[0]}, as in the past. For other totals, name "
                    f"{self._total!r} in `context`."
                )
        for x in per_row_constants([*model.basic_RVs, *model.deterministics], [self._rows]):
            if x not in found.parts and x not in self._limits:
                found.unmatched[x] = "is no term of the formula, and so is unknown for a new row."
        return found

    def arm_table(self, arms: Any) -> Any:
        """The names of factors stand for all their levels."""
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
        labels = [x[0] for x in rows] if isinstance(arms, str) else rows
        return pd.DataFrame(rows, pd.Index(labels, tupleize_cols=False), names)

    def is_unused(self, name: Any) -> bool:
        return name in self._unused

    def imported(self, posterior: xr.Dataset) -> xr.Dataset:
        return self._draws.imported(posterior)

    def exported(self, posterior: xr.Dataset) -> xr.Dataset:
        return self._draws.exported(posterior)
