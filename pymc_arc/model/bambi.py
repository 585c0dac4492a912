"""Read a Bambi model: its own PyMC model, with design rows made by its own terms.

Inside that model the predictors are centred and group effects are scaled offsets. The fits that
Bambi hands out have the intercept shifted back and the offsets dropped.
"""

import sys
from collections.abc import Callable, Collection, Mapping
from copy import copy
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import graph_inputs

from pymc_arc._compat import bambi_components, bambi_response
from pymc_arc.errors import ModelError
from pymc_arc.graphs.interpreter import evaluate
from pymc_arc.model.copies import copy_model, graft
from pymc_arc.model.inputs import Levels
from pymc_arc.model.origin import Feature, Origin, Part, Reading, are_equal, per_row_constants
from pymc_arc.model.source import Source
from pymc_arc.model.values import plain_label, suggestion

CENTRED = "In the PyMC model inside a Bambi one, 'Intercept' belongs to centred predictors"


def is_bambi(model: Any) -> bool:
    """Bambi is optional, and is never imported here: whoever has its model has done that."""
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def is_centred_inside(source: Source) -> bool:
    """Whether the PyMC model inside a Bambi one was handed over, with centred predictors."""
    inside = "__obs__" in source.model.coords and "Intercept" in source.symbols
    if not inside or isinstance(source.origin, Bambi):
        return False
    roots = graph_inputs([source.distributions[name] for name in source.observed])
    designs = (x.data for x in roots if isinstance(x, pt.TensorConstant) and x.ndim == 2)
    return any(x.any() and np.allclose(x.mean(axis=0), 0) for x in designs)


def _name(term: Any) -> str:
    return str(term.alias or term.name)


class _Centring(NamedTuple):
    intercept: str
    means: dict[str, np.ndarray]  # Of the design's columns, by coefficient.


class Bambi(Origin):
    inputs_are, is_formula = "predictor", True

    def __init__(self, spec: Any) -> None:
        super().__init__()
        if not spec.built:
            spec = copy(spec)
            with pm.Model(model=None):  # Or it would join a model that the caller has open.
                spec.build()
        self.model: pm.Model = spec.backend.model
        self.levels: dict[str, Levels] = {}
        self.features: dict[str, Feature] = {}
        components, response = bambi_components(spec), bambi_response(spec)
        self.hidden = {_name(x) for x in components}
        self._known = set(spec.data.columns)
        self._centrings: list[_Centring] = []
        self._scales: dict[str, str] = {}  # The name of each group effect's sd.
        self._templates: dict[str, pd.Series] = {}  # Values of each column, in its own dtype.
        for component in components:
            self._read_common(component, spec.center_predictors)
            self._read_groups(component)
        self._read_response(response)
        self._read_columns(spec.data, components, response)

    def read(self, model: Any, named: Collection[Any]) -> Reading:
        found = Reading(columns=dict(self.columns), levels=dict(self.levels))
        made = {name: x.compute(self.columns) for name, x in self.features.items()}
        rng = np.random.default_rng(0)
        shuffled = {name: rng.permutation(x) for name, x in self.columns.items()}
        lengths = {len(x) for x in self.columns.values()}
        for x in per_row_constants([*model.basic_RVs, *model.deterministics], lengths):
            names = [name for name, values in made.items() if are_equal(x.data, values)]
            others = [self.features[name].compute(shuffled) for name in names]
            if names and all(are_equal(others[0], y) for y in others):
                found.parts[x] = [Part(names[0], made[names[0]], self.features[names[0]])]
            elif not names and (x.data == x.data[:1]).all():
                found.parts[x] = [Part(None, x.data)]
            else:
                found.unmatched[x] = "is not one of the formula's terms."
        return found

    # The design

    def _frame(self, columns: Mapping[str, np.ndarray], names: frozenset[str]) -> pd.DataFrame:
        def original(name: str) -> Any:
            if name in self.levels:
                return self._templates[name].array.take(columns[name].astype(int))
            return columns[name].astype(bool if name in self._templates else float)

        return pd.DataFrame({name: original(name) for name in names})

    def _feature(self, terms: list[Any], make: Callable[[pd.DataFrame], Any]) -> Feature:
        reads = frozenset(self._known & set().union(*(term.var_names for term in terms)))

        def compute(columns: Mapping[str, np.ndarray]) -> np.ndarray:
            with np.errstate(all="ignore"):
                return np.asarray(make(self._frame(columns, reads)))

        return Feature(reads, compute)

    def _add(self, name: str, terms: list[Any], make: Callable[[pd.DataFrame], Any]) -> None:
        if (feature := self._feature(terms, make)).reads:
            self.features[name] = feature

    def _read_common(self, component: Any, centre: bool) -> None:
        common = list(component.common_terms.values())
        means = {_name(x): np.atleast_1d(np.mean(x.data, axis=0)) for x in common}
        shift = np.zeros(1)
        if common and centre and component.intercept_term:
            self._centrings.append(_Centring(_name(component.intercept_term), means))
            shift = np.concatenate(list(means.values()))
        terms = [x.term for x in common]
        self._add(
            f"design of {component.name}",
            terms,
            lambda frame: np.column_stack([x.eval_new_data(frame) for x in terms]) - shift,
        )
        for offset in component.offset_terms.values():
            self._add(offset.name, [offset.term], offset.term.eval_new_data)
        for smooth in component.hsgp_terms.values():
            if smooth.by_levels is None:
                self._add(f"basis of {smooth.name}", [smooth.term], _basis(smooth))

    def _read_groups(self, component: Any) -> None:
        for effect in component.group_specific_terms.values():
            factor, slope = effect.term.factor, effect.term.expr
            self._add(f"group of {effect.name}", [factor], _group(factor))
            self._add(f"slope of {effect.name}", [slope], slope.eval_new_data)
            scale = effect.hyperprior_alias.get("sigma", "sigma")
            self._scales[_name(effect)] = f"{_name(effect)}_{scale}"

    def _read_response(self, response: Any) -> None:
        name, term = _name(response), response.term
        if response.is_censored or response.is_weighted:
            raise ModelError(
                f"The response {name!r} ties the likelihood to each row's own status or weight, "
                "which a pull does not have beforehand. Write the model in PyMC, with pm.Censored "
                "at bounds that are known, or with the rows repeated."
            )
        if term.kind == "proportion":
            successes = term.components[0].call.args[0].name
            self.counts = self._known & term.var_names - {successes}
            for count in self.counts:
                self.features[f"trials {count}"] = Feature(frozenset([count]), _count(count))
            self._rename(name, successes)
        elif response.is_truncated or response.is_constrained:
            self._rename(name, getattr(term.components[0].call.args[0], "name", name))
        elif term.kind == "categoric":
            self.levels[name] = _response_levels(response, self.model[name])
        elif name not in self._known:
            self.responses[name] = self._feature([term], term.eval_new_data)

    def _rename(self, old: str, new: str) -> None:
        """The outcome takes the name of the analyst's column."""
        if new != old:
            built, self.model = self.model, copy_model(self.model, without=[old])
            graft(self.model, built, {old: new})
            self.aliases[old] = new

    def _read_columns(self, data: pd.DataFrame, components: list[Any], response: Any) -> None:
        read = set().union(*(x.reads for x in self.features.values()))
        names = [name for name in data.columns if name in read]
        data = data.dropna(subset=[*names, *(self._known & response.term.var_names)])
        factors = _factor_sizes(components)
        for name in names:
            column = data[name]
            if pd.api.types.is_numeric_dtype(column) and (name, column.nunique()) not in factors:
                self.columns[name] = column.to_numpy(float)
                if pd.api.types.is_bool_dtype(column):
                    self._templates[name] = column[:0]
                continue
            distinct = column.drop_duplicates().sort_values()
            if getattr(column.dtype, "ordered", False):  # Then levels with no rows count too.
                distinct = pd.Series(column.dtype.categories, dtype=column.dtype)
            self._templates[name] = distinct
            labels = [plain_label(x) for x in distinct]
            self.levels[name] = Levels(labels, positions=False, shown=True)
            self.columns[name] = pd.Index(labels).get_indexer(column.to_numpy())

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
        return name in self._known and name not in self.columns

    # Fits

    def _shifted(self, posterior: xr.Dataset, sign: float) -> xr.Dataset:
        for intercept, means in self._centrings:
            if all(name in posterior for name in [intercept, *means]):
                own = posterior[intercept]
                for name, mean in means.items():
                    slopes = posterior[name].transpose(*own.dims, ...).to_numpy()
                    own = own + sign * slopes.reshape(*own.shape, -1) @ mean
                posterior = posterior.assign({intercept: own})
        return posterior

    def imported(self, posterior: xr.Dataset) -> xr.Dataset:
        offsets = {
            f"{effect}_offset": posterior[effect] / posterior[scale]
            for effect, scale in self._scales.items()
            if effect in posterior and scale in posterior
        }
        return self._shifted(posterior.assign(offsets), 1.0)

    def exported(self, posterior: xr.Dataset) -> xr.Dataset:
        groups = [x for x in posterior.dims if str(x).endswith("__factor_dim")]
        return self._shifted(posterior, -1.0).transpose(..., *groups)


def _group(factor: Any) -> Callable[[pd.DataFrame], np.ndarray]:
    return lambda frame: factor.eval_new_data(frame).argmax(axis=1)


def _count(name: str) -> Callable[[Mapping[str, np.ndarray]], np.ndarray]:
    return lambda columns: columns[name].astype(int)


def _basis(smooth: Any) -> Callable[[pd.DataFrame], np.ndarray]:
    gp, scale = smooth.hsgp, smooth.maximum_distance if smooth.scale_predictors else 1.0

    def make(frame: pd.DataFrame) -> np.ndarray:
        x = np.asarray(smooth.term.eval_new_data(frame)).reshape(len(frame), -1)
        return evaluate(gp.prior_linearized((x - smooth.mean) / scale)[0])[0]

    return make


def _response_levels(response: Any, rv: Any) -> Levels:
    if isinstance(rv.owner.op, pm.Bernoulli):
        others = [x for x in response.term.components[0].levels if x != response.success]
        labels = [*others, response.success]
        codes = [0] * len(others) + [1]
        numbers = any(isinstance(x, int | float) for x in labels)
        return Levels(labels, not numbers, shown=len(labels) == 2, codes=codes)
    labels = [plain_label(x) for x in response.term.components[0].levels]
    return Levels(labels, all(isinstance(x, str) for x in labels), shown=True)


def _factor_sizes(components: list[Any]) -> set[tuple[str, int]]:
    """Each column that the formula makes a factor of, with the number of that factor's levels."""
    terms = [x.term for c in components for x in c.common_terms.values()]
    for effect in (x.term for c in components for x in c.group_specific_terms.values()):
        terms += [effect.factor, effect.expr]
    parts = [x for term in terms for x in getattr(term, "components", [])]
    return {(name, len(x.levels)) for x in parts if x.kind == "categoric" for name in x.var_names}
