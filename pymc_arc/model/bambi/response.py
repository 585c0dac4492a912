"""The outcome that a formula's response stands for, with its trials, bounds or weights."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.graphs.rebuild import substitute
from pymc_arc.model.bambi.calls import argument, names_in
from pymc_arc.model.bambi.columns import Columns, Numbers
from pymc_arc.model.bambi.places import Places, name_of
from pymc_arc.model.bambi.success import response_levels, success_note
from pymc_arc.model.bambi.terms import Term
from pymc_arc.model.copies import copy_model, graft
from pymc_arc.model.inputs import Levels
from pymc_arc.model.origin import Feature


class Response:
    """Reads the response of a built model.

    Attributes
    ----------
    model
        The model, in which the outcome has the ``name`` of the analyst's column if it is one.
    parts
        What the per-row constants of its distribution are, and the ``terms`` that make them.
    counts
        The columns that give its trials.
    levels
        Its labels, if it has any.
    recipe
        How it is made from columns, if it is none itself and a row can be made alone.
    status
        The column that says whether it is censored.
    fixed
        Columns that Bambi has replaced by a single number.
    limits
        The constants that censor the past rows at their own outcomes. A new row has none.
    totals
        The constants that hold the totals of a multinomial's rows.
    """

    def __init__(self, response: Any, model: pm.Model, columns: Columns) -> None:
        self.model, self.name, self._columns = model, name_of(response), columns
        self.terms: list[Term] = []
        self.counts: set[str] = set()
        self.fixed: set[str] = set()
        self.notes: list[str] = []
        self.levels: Levels | None = None
        self.recipe: Feature | None = None
        self.status: str | None = None
        places, rv = Places(model, self.name, columns), model[self.name]
        is_multinomial = isinstance(rv.owner.op, pm.Multinomial | pm.DirichletMultinomial)
        self.totals = (
            places.per_row(rv.owner.op.dist_params(rv.owner)[:1]) if is_multinomial else []
        )
        self._read(response, places)
        if isinstance(rv.owner.op, pm.Bernoulli):
            self.notes.append(success_note(response, columns))
        self.limits = places.per_row(rv.owner.inputs[-2:]) if response.is_censored else []
        places.claim_fillers(besides=[*self.limits, *self.totals])
        self.parts = places.parts

    def _read(self, response: Any, places: Places) -> None:
        term = response.term
        if term.kind == "categoric":
            is_binary = isinstance(self.model[self.name].owner.op, pm.Bernoulli)
            self.levels = response_levels(response, is_binary)
            if not is_binary:
                labels = list(self.levels.labels)
                self.notes.append(f"In the reward, {self.name!r} is a position in {labels}.")
            return
        if term.kind == "proportion":
            self._read_trials(term, places)
        elif response.is_truncated or response.is_constrained:
            self._read_bounds(term, places)
        elif response.is_censored:
            self._read_status(term)
        elif response.is_weighted:
            self.model = _unweighted(self.model, self.name, term.data[:, 1])
            self.notes.append("The model's own rows keep their weights, and a pull has weight 1.")
        else:
            self._read_recipe(term, term.data)
            return
        self._read_value(term)

    def _read_value(self, term: Any) -> None:
        """The outcome is the first argument of the response, and takes a column's own name."""
        value = argument(term, 0, "successes" if term.kind == "proportion" else "x")
        column = getattr(value.components[0].call, "name", self.name)
        if column != self.name:
            built, self.model = self.model, copy_model(self.model, without=[self.name])
            graft(self.model, built, {self.name: column})
            self.name = column
        self._read_recipe(value, term.data[:, 0])

    def _read_recipe(self, parsed: Any, own: np.ndarray) -> None:
        if self.name in self._columns.past or names_in(parsed) & self._columns.levels.keys():
            return
        try:
            term = Term(parsed, own, self._columns)
        except ModelError:
            self.notes.append(f"Give {self.name!r} itself: a row's columns alone do not tell it.")
        else:
            self.recipe = Feature(term.reads, term) if term.reads else None

    def _read_trials(self, parsed: Any, places: Places) -> None:
        term = Term(argument(parsed, 1, "trials"), parsed.data[:, 1], self._columns)
        self.terms, self.counts = [term], set(term.reads)
        places.claim(places.unclaimed(), f"trials {term.name}", [term], partial(_trials, term))

    def _read_bounds(self, parsed: Any, places: Places) -> None:
        bounds = self.model[self.name].owner.inputs[-2:]
        for k, (keyword, bound) in enumerate(zip(("lb", "ub"), bounds), 1):
            if (given := argument(parsed, k, keyword)) is None:
                continue
            term = Term(given, parsed.data[:, k], self._columns)
            if (term.own != term.own[0]).any():
                self.terms.append(term)
                name = f"bound {term.name}"
                places.claim(places.per_row([bound]), name, [term], partial(_vector, term))
            elif term.reads:
                self.fixed |= term.reads
                warn(
                    f"The bound {term.name!r} is {term.own[0, 0]:g} in every past row, so Bambi "
                    "has made it that number, and it stays so in new rows. If that is right, "
                    "write the number in the formula.",
                    SurpriseWarning,
                )

    def _read_status(self, parsed: Any) -> None:
        if parsed.data.shape[1] > 2 or (parsed.data[:, 1] > 1).any():
            raise ModelError(
                f"The response {self.name!r} is censored to intervals, which Bambi's likelihood "
                "does not read as such. Only 'left', 'right' and 'none' can be taken."
            )
        self.status = argument(parsed, 1, "status").name


def name_for_totals(totals: np.ndarray, data: Any, predictors: Collection[str]) -> str:
    """Return "total", with underscores if the frame has that name for something else."""
    name = "total"
    while name in predictors or (name in data and not np.array_equal(data[name], totals)):
        name += "_"
    return name


def _vector(term: Term, numbers: Numbers) -> np.ndarray:
    return term(numbers)[:, 0]


def _trials(term: Term, numbers: Numbers) -> np.ndarray:
    values = _vector(term, numbers)
    if not (np.isfinite(values) & (values == np.floor(values))).all():
        raise ValueError(f"The number of trials, {term.name!r}, must be a whole number.")
    return values.astype("int64")


def _unweighted(model: pm.Model, name: str, weights: np.ndarray) -> pm.Model:
    """Return a model whose response has its plain distribution, with a Potential for the rest."""
    donor, spare = copy_model(model), f"{name} unweighted"
    rv, values = donor[name], donor.rvs_to_values[donor[name]].data
    inner = dict(zip(rv.owner.op.inner_inputs, rv.owner.inputs))
    [plain] = substitute([rv.owner.op.inner_outputs[rv.index]], inner)
    rest = ((weights - 1.0) * pm.logp(plain, values, warn_rvs=False)).sum()
    donor.register_rv(plain, spare, observed=values, dims=donor.named_vars_to_dims[name])
    pm.Potential(f"{name} weights", rest, model=donor)
    model = copy_model(donor, without=[name, spare])
    graft(model, donor, {spare: name})
    return model
