"""Read the arrays in the linear predictor of each parameter that has a formula.

Bambi calls such a parameter a *component*. Its linear predictor is

    intercept + (X - means) β + Σ effect[index] * slope + Σ offset + Σ basis w

over the common terms X, the group effects, the offsets and the HSGP terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm

from pymc_arc.errors import ModelError
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.bambi.columns import FormulaColumns, Numbers
from pymc_arc.model.bambi.constants import RowConstants, name_of
from pymc_arc.model.bambi.terms import TermFunction
from pymc_arc.model.origin import Part

if TYPE_CHECKING:
    from bambi.model_components import DistributionalComponent
    from bambi.terms import GroupSpecificTerm, HSGPTerm

    from pymc_arc.model.bambi.parsed import ParsedTerm


def parsed_terms(component: DistributionalComponent) -> list[ParsedTerm]:
    """Return the terms of a component's formula, with each group effect as its two sides."""
    kinds = component.common_terms, component.offset_terms, component.hsgp_terms
    plain = [x.term for kind in kinds for x in kind.values()]
    effects = [x.term for x in component.group_specific_terms.values()]
    return plain + [side for effect in effects for side in (effect.factor, effect.expr)]


def centres(component: DistributionalComponent, centred: bool) -> dict[str, np.ndarray]:
    """Return what Bambi subtracts from the columns of each common term, if it centres them."""
    common = list(component.common_terms.values())
    if not (common and centred and component.intercept_term):
        return {}
    means = np.column_stack([x.data for x in common]).mean(axis=0).astype(float)
    ends = np.cumsum([x.data.size // len(x.data) for x in common])
    return dict(zip(map(name_of, common), np.split(means, ends[:-1])))


class PredictorReader:
    """Reads the linear predictors of a built model, one component at a time.

    Attributes
    ----------
    parts
        What stands for each per-row constant that has been read.
    terms
        The terms that those are made from.
    """

    def __init__(self, model: pm.Model, columns: FormulaColumns) -> None:
        self.parts: dict[Tensor, list[Part]] = {}
        self.terms: list[TermFunction] = []
        self._model = model
        self._columns = columns

    def read(self, component: DistributionalComponent, centred: bool) -> None:
        constants = RowConstants(self._model, name_of(component), self._columns)
        for smooth in component.hsgp_terms.values():
            self._read_smooth(smooth)
        if terms := [self._add_term(x.term) for x in component.common_terms.values()]:
            means = np.concatenate([*centres(component, centred).values()] or [np.zeros(1)])
            name = f"design of {component.name} ({' + '.join(x.name for x in terms)})"
            constants.claim(constants.matrices(), name, terms, partial(_matrix, terms, means))
        for effect in component.group_specific_terms.values():
            self._read_effect(effect, constants)
        self._read_offsets(component, constants)
        constants.claim_fillers()
        self.parts |= constants.parts

    def _add_term(self, parsed: ParsedTerm) -> TermFunction:
        term = TermFunction(parsed, parsed.data, self._columns)
        self.terms.append(term)
        return term

    def _read_effect(self, effect: GroupSpecificTerm, constants: RowConstants) -> None:
        """Read a term ``(slope | group)``."""
        indices, slopes = constants.of_effect(name_of(effect))
        group = TermFunction(effect.term.factor, effect.group_index, self._columns, _group_or_nan)
        self.terms.append(group)
        constants.claim(indices, f"group of {effect.name}", [group], partial(_index, group))
        slope = self._add_term(effect.term.expr)
        if any(x.ndim > 2 and x.data.shape[-1] > 1 for x in slopes):
            raise ModelError(
                f"Bambi multiplies the columns of {effect.name!r} along the response's levels, "
                "and not their own. Give each of those columns a group effect of its own."
            )
        # An unknown label is refused when it is read. But a group that is computed from numbers
        # may be one that the model does not have, so the slope has to check it.
        name = f"term {effect.name}"
        if group.reads <= self._columns.levels.keys():
            constants.claim(slopes, name, [slope], partial(_slope, slope, None))
        else:
            constants.claim(slopes, name, [slope, group], partial(_slope, slope, group))

    def _read_offsets(self, component: DistributionalComponent, constants: RowConstants) -> None:
        """Read the offsets, which are the vectors that are left once the other terms are claimed.

        With no intercept before them, they enter the graph as one vector, which is their sum.
        """
        terms = [self._add_term(x.term) for x in component.offset_terms.values()]
        if not terms:
            return
        vectors = [x for x in constants.unclaimed() if x.ndim == 1]
        sums = [[x] for x in terms] if len(vectors) == len(terms) else [terms]
        for i, summed in enumerate(sums):
            name = f"{' + '.join(x.name for x in summed)} of {component.name}"
            constants.claim(vectors[i : i + 1], name, summed, partial(_sum, summed))

    def _read_smooth(self, smooth: HSGPTerm) -> None:
        if smooth.by_levels is not None:
            raise ModelError(
                f"The term {smooth.name!r} has `by`, for which Bambi sorts the rows by group, so "
                "they cannot be taken one at a time. For a curve in each group, write "
                "bs(x, df=5):group."
            )
        constants = RowConstants(self._model, name_of(smooth), self._columns)
        term = self._add_term(smooth.term)
        scale = smooth.maximum_distance if smooth.scale_predictors else 1.0
        basis = partial(_basis, term, smooth.hsgp, smooth.mean, scale)
        constants.claim(constants.matrices(), f"basis of {smooth.name}", [term], basis)
        self.parts |= constants.parts


def _matrix(terms: Sequence[TermFunction], means: np.ndarray, numbers: Numbers) -> np.ndarray:
    return np.hstack([term(numbers) for term in terms]) - means


def _sum(terms: Sequence[TermFunction], numbers: Numbers) -> np.ndarray:
    return np.sum([term.vector(numbers) for term in terms], axis=0)


def _group_or_nan(indicators: np.ndarray) -> np.ndarray:
    """Return each row's group from its indicators, ``(rows, groups)``, or NaN if it has none."""
    return np.where(indicators.any(axis=1), indicators.argmax(axis=1), np.nan)


def _index(group: TermFunction, numbers: Numbers) -> np.ndarray:
    """Return each row's group. A row with none takes the first, and ``_slope`` has it refused."""
    return np.nan_to_num(group.vector(numbers)).astype("int64")


def _slope(slope: TermFunction, group: TermFunction | None, numbers: Numbers) -> np.ndarray:
    """Return what multiplies a group effect. It is NaN in any row for which ``group`` is."""
    values = slope(numbers) + (0 if group is None else 0 * group(numbers))
    return values[:, 0] if values.shape[1] == 1 else values


def _basis(
    term: TermFunction, gp: pm.gp.HSGP, mean: np.ndarray, scale: float, numbers: Numbers
) -> np.ndarray:
    basis, _ = gp.prior_linearized((term(numbers) - mean) / scale)
    return evaluate(basis)[0]
