"""Add up what recorded pulls have used of each budget.

A *use* is the graph that says how much of one budget a pull takes.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_arc.errors import AccuracyWarning, warn
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import substitute, used
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.observations import OFF_TABLE, Rows, distinct
from pymc_arc.model.problem import Problem
from pymc_arc.records.events import Events
from pymc_arc.records.pulls import Pulls

# Where each pull's use is picked from those of all arms, so many pulls times arms are computed
# together. It is a round number, which bounds the memory used.
_AT_ONCE = 1_000_000


class Spending:
    """Evaluates a problem's uses at recorded pulls. An outcome that was not shown counts as 0."""

    def __init__(self, problem: Problem) -> None:
        assert problem.restrictions is not None
        self._problem, self._restrictions = problem, problem.restrictions
        self._outcomes = [x.symbol for x in problem.outcomes]
        # A total is read as pulls that may not be whole, so outcomes are taken as floats.
        self._ys: list[Tensor] = [pt.tensor(shape=x.type.shape) for x in self._outcomes]
        blanks = {x: pt.zeros(x.type.shape, x.dtype) for x in problem.symbols}
        graphs = [x.graph for x in self._restrictions.uses]
        self._graphs = substitute(graphs, blanks | dict(zip(self._outcomes, self._ys)))

    @cached_property
    def _by_row(self) -> Program:
        """The uses of many rows at once, for when each row's depends only on its own inputs."""
        return Program([*self._ys, *self._problem.layout.symbols], self._graphs)

    @cached_property
    def _of_all_arms(self) -> Program:
        """The use of every arm at one context, for each of a batch of outcomes."""
        return Program.batched(self._ys, self._problem.layout.symbols, self._graphs)

    def __call__(self, pulls: Pulls) -> np.ndarray:
        """Return the total for each budget."""
        rows = self._own_rows(pulls)
        if not len(rows.arm):
            return np.zeros(len(self._graphs))
        if self._restrictions.uses_are_by_row:
            uses = self._by_row(*rows.values, *self._problem.values_at(rows))
            return np.array([(x * rows.weight).sum() for x in uses])
        if rows.inputs is not None and (is_off := rows.arm == OFF_TABLE).any():
            warn(
                f"{is_off.sum():,} rows are at inputs that are no arm's, so they are not counted "
                "against the budgets. Write each `use` with the arm's own inputs.",
                AccuracyWarning,
            )
            return self(pulls.take(pulls.arm != OFF_TABLE))
        if not self._problem.context_width:
            return self._at_one_context(rows)
        group = distinct(rows.context)[1]
        each = np.split(np.argsort(group), np.bincount(group).cumsum()[:-1])
        return np.sum([self._at_one_context(rows.take(x)) for x in each], axis=0)

    def of_other_arms(self, read: Callable[[], Pulls], count: int) -> np.ndarray:
        """Return the total for each budget of ``count`` rows that the declaration cannot place.

        ``read`` gives them as pulls of an arbitrary arm. So they count against the budgets whose
        use is the same for every arm, and there is a warning for each other one.
        """
        uses = self._restrictions.uses
        why = "its use depends on the arm or its inputs"
        is_counted = np.array([x.is_uniform for x in uses])
        try:
            total = np.where(is_counted, self(read()), 0.0)
        except ValueError as error:
            total = np.zeros(len(uses))
            is_counted[:] = False
            why = str(error)
        for k in np.flatnonzero(~is_counted).tolist():
            warn(
                f"{count:,} stored rows that this declaration cannot take are not counted against "
                f"{uses[k].title}, as {why}. Take what they used off its total.",
                AccuracyWarning,
            )
        return total

    def _own_rows(self, pulls: Pulls) -> Rows:
        """Return one row for each pull, without what it revealed of other arms."""
        values, each = pulls.values, np.arange(len(pulls.arm))
        if self._problem.arms.shown:
            values = tuple(x[each, pulls.arm] for x in values)
        values = tuple(np.where(np.isnan(x), 0.0, x) for x in values)
        return Rows(pulls.arm, pulls.context, values, pulls.weight, each, pulls.inputs)

    def _at_one_context(self, rows: Rows) -> np.ndarray:
        """Return the total for each budget, of rows that all have the same context."""
        arms, inputs = self._problem.arms.count, self._problem.values(rows.first_context)
        total, step = np.zeros(len(self._graphs)), max(1, _AT_ONCE // arms)
        for start in range(0, len(rows.arm), step):
            arm, weight = rows.arm[start : start + step], rows.weight[start : start + step]
            ys = [y[start : start + step, None].repeat(arms, 1) for y in rows.values]
            for k, x in enumerate(self._of_all_arms(*ys, *inputs)):
                # A use is (pulls, arms), but an axis that it does not depend on may have length 1.
                total[k] += weight @ x[np.arange(len(arm)) % len(x), arm % x.shape[1]]
        return total

    def warn_of_totals(self, events: Events) -> None:
        """Warn if there are totals and a use is not linear, as it then depends on each pull."""
        are_bits = all(isinstance(x.rows.op, pm.Bernoulli) for x in self._problem.outcomes)
        if not (events.totals() > 1).any():
            return
        for use in self._restrictions.uses:
            if are_bits and len(used([use.graph], self._outcomes)) == 1:
                continue
            if nonlinearity(use.graph, self._outcomes) is not None:
                warn(
                    f"The use of {use.title} is not linear in the outcomes, so totals do not tell "
                    "how much is left. Pass a row for each pull, or for each distinct one with "
                    "`weights`.",
                    AccuracyWarning,
                )
