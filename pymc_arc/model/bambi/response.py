"""Read the left side of a formula: the outcome, with any trials, bounds, censoring or weights."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm

from pymc_arc.errors import ModelError, SurpriseWarning, warn
from pymc_arc.graphs.rebuild import substitute
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.bambi.columns import FormulaColumns, Numbers
from pymc_arc.model.bambi.constants import RowConstants, name_of
from pymc_arc.model.bambi.parsed import argument, names_in, required_argument
from pymc_arc.model.bambi.success import response_levels, success_note
from pymc_arc.model.bambi.terms import TermFunction
from pymc_arc.model.copies import copy_model, graft
from pymc_arc.model.inputs import Levels
from pymc_arc.model.origin import Feature

if TYPE_CHECKING:
    from bambi.terms import ResponseTerm
    from formulae.terms import Term


class ResponseReader:
    """Reads the response of a built model.

    Attributes
    ----------
    model
        The PyMC model, or a copy of it in which the outcome is renamed or has lost its weights.
    name
        The outcome's name there. For a response such as ``p(k, n)`` it is the column's, ``k``.
    parts
        What stands for each per-row constant of the outcome's distribution.
    terms
        The terms that those are made from.
    notes
        What ``explain`` is to say of the response.
    counts
        The columns that give the number of trials.
    levels
        The outcome's labels, if it has any.
    recipe
        How the outcome is made from a row's columns, if it is a transform such as ``log(y)``.
    status
        The column that says whether the outcome is censored.
    fixed
        The columns of a bound that Bambi has replaced by a single number.
    limits
        The constants that censor the past rows at their own outcomes. A new row has none.
    totals
        The constants that hold the totals of a multinomial's rows.
    """

    def __init__(self, response: ResponseTerm, model: pm.Model, columns: FormulaColumns) -> None:
        self.model = model
        self.name = name_of(response)
        self.terms: list[TermFunction] = []
        self.notes: list[str] = []
        self.counts: set[str] = set()
        self.levels: Levels | None = None
        self.recipe: Feature | None = None
        self.status: str | None = None
        self.fixed: set[str] = set()
        self.limits: list[Tensor] = []
        self.totals: list[Tensor] = []
        self._columns = columns
        constants = RowConstants(model, self.name, columns)
        node = model[self.name].owner
        if isinstance(node.op, pm.Multinomial | pm.DirichletMultinomial):
            self.totals = constants.among(node.op.dist_params(node)[:1])
        is_binary = isinstance(node.op, pm.Bernoulli)
        if response.term.kind == "categoric":
            self._read_labels(response, is_binary)
        else:
            self._read_numbers(response, constants)
        if is_binary:
            self.notes.append(success_note(response, columns))
        if response.is_censored:
            self.limits = constants.among(node.inputs[-2:])
        constants.claim_fillers(besides=[*self.limits, *self.totals])
        self.parts = constants.parts

    def _read_labels(self, response: ResponseTerm, is_binary: bool) -> None:
        self.levels = response_levels(response, is_binary)
        if not is_binary:
            labels = list(self.levels.labels)
            self.notes.append(f"In the reward, {self.name!r} is a position in {labels}.")

    def _read_numbers(self, response: ResponseTerm, constants: RowConstants) -> None:
        """Read a numeric response. In a call such as ``p(k, n)``, its data has a column for each
        argument.
        """
        term = response.term
        if term.kind == "proportion":
            self._read_trials(term, constants)
        elif response.is_truncated or response.is_constrained:
            self._read_bounds(term, constants)
        elif response.is_censored:
            self._read_status(term)
        elif response.is_weighted:
            self.model = _unweighted(self.model, self.name, term.data[:, 1])
            self.notes.append("The model's own rows keep their weights, and a pull has weight 1.")
        else:
            self._read_recipe(term, term.data)
            return
        self._read_first_argument(term)

    def _read_first_argument(self, term: Term) -> None:
        """Take the call's first argument as the outcome, and its name too if it is a column."""
        value = required_argument(term, 0, "successes" if term.kind == "proportion" else "x")
        column = getattr(value.components[0].call, "name", self.name)
        if column != self.name:
            renamed = copy_model(self.model, without=[self.name])
            graft(renamed, self.model, {self.name: column})
            self.model = renamed
            self.name = column
        self._read_recipe(value, term.data[:, 0])

    def _read_recipe(self, parsed: Term, built: np.ndarray) -> None:
        if self.name in self._columns.past or names_in(parsed) & self._columns.levels.keys():
            return
        try:
            term = TermFunction(parsed, built, self._columns)
        except ModelError:
            self.notes.append(f"Give {self.name!r} itself: a row's columns alone do not tell it.")
        else:
            self.recipe = Feature(term.reads, term) if term.reads else None

    def _read_trials(self, parsed: Term, constants: RowConstants) -> None:
        term = TermFunction(
            required_argument(parsed, 1, "trials"), parsed.data[:, 1], self._columns
        )
        self.terms.append(term)
        self.counts = set(term.reads)
        name = f"trials {term.name}"
        constants.claim(constants.unclaimed(), name, [term], partial(_trials, term))

    def _read_bounds(self, parsed: Term, constants: RowConstants) -> None:
        lower, upper = self.model[self.name].owner.inputs[-2:]
        for place, keyword, bound in (1, "lb", lower), (2, "ub", upper):
            if (given := argument(parsed, place, keyword)) is None:
                continue
            term = TermFunction(given, parsed.data[:, place], self._columns)
            if (term.built != term.built[0]).any():
                self.terms.append(term)
                constants.claim(constants.among([bound]), f"bound {term.name}", [term], term.vector)
            elif term.reads:
                self.fixed |= term.reads
                warn(
                    f"The bound {term.name!r} is {term.built[0, 0]:g} in every past row, so Bambi "
                    "has made it that number, and it stays so in new rows. If that is right, "
                    "write the number in the formula.",
                    SurpriseWarning,
                )

    def _read_status(self, parsed: Term) -> None:
        # Bambi codes left, none, right and interval as -1, 0, 1 and 2.
        if parsed.data.shape[1] > 2 or (parsed.data[:, 1] > 1).any():
            raise ModelError(
                f"The response {self.name!r} is censored to intervals, which Bambi's likelihood "
                "does not read as such. Only 'left', 'right' and 'none' can be taken."
            )
        self.status = required_argument(parsed, 1, "status").name


def name_for_totals(totals: np.ndarray, data: pd.DataFrame, predictors: Collection[str]) -> str:
    """Return "total", with underscores if the frame has that name for something else."""
    name = "total"
    while name in predictors or (name in data and not np.array_equal(data[name], totals)):
        name += "_"
    return name


def _trials(term: TermFunction, numbers: Numbers) -> np.ndarray:
    values = term.vector(numbers)
    if not (np.isfinite(values) & (values == np.floor(values))).all():
        raise ValueError(f"The number of trials, {term.name!r}, must be a whole number.")
    return values.astype("int64")


def _unweighted(model: pm.Model, name: str, weights: np.ndarray) -> pm.Model:
    """Return a model with the same density, whose response has its plain distribution.

    Bambi wraps that distribution in one whose log-density is w log p(y). Here the response gives
    log p(y), and a Potential adds (w - 1) log p(y) for the past rows.
    """
    donor = copy_model(model)
    weighted = donor[name]
    node, values = weighted.owner, donor.rvs_to_values[weighted].data
    inputs = dict(zip(node.op.inner_inputs, node.inputs))
    [plain] = substitute([node.op.inner_outputs[weighted.index]], inputs)
    rest = ((weights - 1.0) * pm.logp(plain, values, warn_rvs=False)).sum()
    spare = f"{name} unweighted"
    donor.register_rv(plain, spare, observed=values, dims=donor.named_vars_to_dims[name])
    pm.Potential(f"{name} weights", rest, model=donor)
    unweighted = copy_model(donor, without=[name, spare])
    graft(unweighted, donor, {spare: name})
    return unweighted
