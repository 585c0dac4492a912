"""The arrays in the linear predictor of each parameter that has a formula."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_arc.errors import ModelError
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.bambi.columns import Columns, Numbers
from pymc_arc.model.bambi.places import Places, name_of
from pymc_arc.model.bambi.terms import Term
from pymc_arc.model.origin import Part


def parsed_terms(component: Any) -> list[Any]:
    """Return all that a parameter's formula makes of columns, as formulae parsed it."""
    kinds = component.common_terms, component.offset_terms, component.hsgp_terms
    effects = [x.term for x in component.group_specific_terms.values()]
    own = [x.term for kind in kinds for x in kind.values()]
    return own + [y for x in effects for y in (x.factor, x.expr)]


def centres(component: Any, centred: bool) -> dict[str, np.ndarray]:
    """Return what Bambi subtracts from the columns of each common term, if it centres them."""
    common = list(component.common_terms.values())
    if not (common and centred and component.intercept_term):
        return {}
    means = np.column_stack([x.data for x in common]).mean(axis=0).astype(float)
    ends = np.cumsum([x.data.size // len(x.data) for x in common])
    return dict(zip(map(name_of, common), np.split(means, ends[:-1])))


class Design:
    """Reads the linear predictors of a built model.

    Attributes
    ----------
    parts
        What each of their per-row constants is.
    terms
        All that those are made from.
    """

    def __init__(self, model: pm.Model, columns: Columns) -> None:
        self._model, self._columns = model, columns
        self.parts: dict[Tensor, list[Part]] = {}
        self.terms: list[Term] = []

    def read(self, component: Any, centred: bool) -> None:
        places = Places(self._model, name_of(component), self._columns)
        for smooth in component.hsgp_terms.values():
            self._read_smooth(smooth)
        if terms := [self._term(x.term) for x in component.common_terms.values()]:
            shift = np.concatenate([*centres(component, centred).values()] or [np.zeros(1)])
            name = f"design of {component.name} ({' + '.join(x.name for x in terms)})"
            places.claim(places.matrices(), name, terms, partial(_matrix, terms, shift))
        for effect in component.group_specific_terms.values():
            self._read_effect(effect, places)
        self._read_offsets(component, places)
        places.claim_fillers()
        self.parts |= places.parts

    def _term(self, parsed: Any) -> Term:
        self.terms.append(Term(parsed, parsed.data, self._columns))
        return self.terms[-1]

    def _read_effect(self, effect: Any, places: Places) -> None:
        indices, slopes = places.of_effect(name_of(effect))
        factor = Term(effect.term.factor, effect.group_index, self._columns, _group_index)
        self.terms.append(factor)
        places.claim(indices, f"group of {effect.name}", [factor], partial(_index, factor))
        slope = self._term(effect.term.expr)
        if any(x.ndim > 2 and x.data.shape[-1] > 1 for x in slopes):
            raise ModelError(
                f"Bambi multiplies the columns of {effect.name!r} along the response's levels, "
                "and not their own. Give each of those columns a group effect of its own."
            )
        # A group that is computed from numbers may be one that the model does not have.
        terms = [slope, *[factor] * bool(factor.reads - self._columns.levels.keys())]
        places.claim(slopes, f"term {effect.name}", terms, partial(_slope, terms))

    def _read_offsets(self, component: Any, places: Places) -> None:
        """With no intercept before them, the offsets enter as their sum."""
        terms = [self._term(x.term) for x in component.offset_terms.values()]
        found = [x for x in places.unclaimed() if x.ndim == 1]
        sums = [[x] for x in terms] if len(found) == len(terms) else [terms] * bool(terms)
        for i, own in enumerate(sums):
            name = f"{' + '.join(x.name for x in own)} of {component.name}"
            places.claim(found[i : i + 1], name, own, partial(_sum, own))

    def _read_smooth(self, smooth: Any) -> None:
        if smooth.by_levels is not None:
            raise ModelError(
                f"The term {smooth.name!r} has `by`, for which Bambi sorts the rows by group, so "
                "they cannot be taken one at a time. For a curve in each group, write "
                "bs(x, df=5):group."
            )
        places, term = Places(self._model, name_of(smooth), self._columns), self._term(smooth.term)
        scale = smooth.maximum_distance if smooth.scale_predictors else 1.0
        basis = partial(_basis, term, smooth.hsgp, smooth.mean, scale)
        places.claim(places.matrices(), f"basis of {smooth.name}", [term], basis)
        self.parts |= places.parts


def _matrix(terms: Sequence[Term], shift: np.ndarray, numbers: Numbers) -> np.ndarray:
    return np.hstack([x(numbers) for x in terms]) - shift


def _sum(terms: Sequence[Term], numbers: Numbers) -> np.ndarray:
    return np.sum([x(numbers)[:, 0] for x in terms], axis=0)


def _index(factor: Term, numbers: Numbers) -> np.ndarray:
    """A row of no known group takes the first, and is refused by its slope, which is NaN."""
    return np.nan_to_num(factor(numbers)[:, 0]).astype("int64")


def _slope(terms: Sequence[Term], numbers: Numbers) -> np.ndarray:
    values, *groups = (x(numbers) for x in terms)
    values = values + 0 * sum(groups)
    return values[:, 0] if values.shape[1] == 1 else values


def _group_index(indicators: np.ndarray) -> np.ndarray:
    return np.where(indicators.any(axis=1), indicators.argmax(axis=1), np.nan)


def _basis(term: Term, gp: Any, mean: np.ndarray, scale: float, numbers: Numbers) -> np.ndarray:
    return evaluate(gp.prior_linearized((term(numbers) - mean) / scale)[0])[0]
