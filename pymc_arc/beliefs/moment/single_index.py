"""Moment matching where a row's likelihood and reward depend on one linear predictor.

That is any generalised linear model. Every expectation is then one-dimensional, and an update
is of rank one.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc import limits
from pymc_arc.beliefs import roots
from pymc_arc.beliefs.by_context import ByContext
from pymc_arc.beliefs.drift import DIFFUSIONS
from pymc_arc.beliefs.factors import Factored, Factors
from pymc_arc.beliefs.moment import variational
from pymc_arc.beliefs.moment.belief import GaussianCoordinates, Matched, Moment
from pymc_arc.beliefs.moment.link import Design, Link
from pymc_arc.beliefs.moment.normal_rules import Rule, narrow_rule, trapezoid, wide_rule
from pymc_arc.beliefs.reward_dynamics import Coupled
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.widening import Widening, of_gaussian
from pymc_arc.graphs.kernel import Kernel, is_graph
from pymc_arc.graphs.program import number
from pymc_arc.graphs.rebuild import substitute
from pymc_arc.graphs.symbols import row_squares
from pymc_arc.graphs.types import Graph, Tensor
from pymc_arc.memo import Memo
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context, Contexts, Point, Rows
from pymc_arc.model.reward import ExpectedReward

_GRID = trapezoid(41, 6.0)  # For the posterior of one predictor after one outcome.
_VAST = 30.0  # From this sd of a predictor on, a link is like a wall, which a fit handles badly.


class _Predictor(NamedTuple):
    """The law of each row's predictor: ``mean + loadings @ z``."""

    mean: Any
    sd: Any
    loadings: Any


def _predictor_graph() -> Graph:
    """The first output is the largest variance, which says how fine a rule is needed."""
    belief, matrix, offset = Rooted(pt.dvector(), pt.dmatrix()), pt.dmatrix(), pt.dvector()
    loadings = matrix @ belief.root
    variance = row_squares(loadings) + 1e-14
    found = _Predictor(matrix @ belief.m + offset, pt.sqrt(variance), loadings)
    return [*belief, matrix, offset], [variance.max(), *found]


def _averaging_inputs(wide: bool) -> tuple[list[Tensor], _Predictor, Rule]:
    """A narrow rule is an input. The wide one follows the predictor."""
    predictor = _Predictor(pt.dvector(), pt.dvector(), pt.dmatrix())
    rule = wide_rule(predictor.mean, predictor.sd) if wide else Rule(pt.dcol(), pt.dcol())
    return [*predictor, *([] if wide else rule)], predictor, rule


def _likelihood_graph(link: Link, wide: bool) -> Graph:
    """What ``variational.fit`` needs of weighted rows."""
    (inputs, (mean, sd, loadings), rule), weight = _averaging_inputs(wide), pt.dvector()
    found = link.on_grid([link.log_density, link.score, link.curvature], mean + sd * rule.nodes)
    value, slope, curvature = (
        rule.mean(pt.switch(rule.weights > 0, x, 0.0)) * weight for x in found
    )
    outputs = [value.sum(), slope @ loadings, (loadings.T * curvature) @ loadings]
    return [*inputs, weight, link.y, *link.known], outputs


def _pull_graph(link: Link, wide: bool) -> Graph:
    """Match the mean and the variance that one outcome gives its predictor."""
    belief = Rooted(pt.dvector(), pt.dmatrix())
    design = Design(pt.dmatrix(), pt.dvector(), link.known)
    (given_arm, arm), (given_y, y) = number("int64"), number("float64")
    row = design.take(arm)
    loading = row.matrix @ belief.root
    mean, sd = row.matrix @ belief.m + row.offset, pt.sqrt((loading**2).sum())
    nodes, weights = (x[:, 0] for x in (wide_rule(mean, sd) if wide else _GRID))
    seen = {
        symbol: pt.second(nodes, x) for symbol, x in zip([link.y, *link.known], [y, *row.known])
    }
    [logs] = substitute([link.log_density], seen | {link.z: mean + sd * nodes})
    logs = pt.switch(pt.isnan(logs), -np.inf, logs)
    mass = weights * pt.exp(logs - logs.max())
    mass = mass / mass.sum()
    shift = (mass * nodes).sum()
    kept = (mass * (nodes - shift) ** 2).sum()
    after = roots.along(belief, loading, shift / sd, kept)
    inputs = [*belief, given_arm, given_y, *design.arrays()]
    return inputs, [pt.stack([sd, shift, kept, mass.max()]), *after]


def _is_resolved(sd: Any, shift: Any, kept: Any) -> Any:
    """Whether the fixed grid can be trusted with a step. They are numbers, or arrays."""
    return (sd > 0) & (sd < 6) & (abs(shift) < 1.5) & (kept > 0.15) & (kept < 2)


def _is_due(sd: Any, shift: Any, kept: Any, settled: Any, added: Any) -> Any:
    """For a refit. Errors arise from large steps on a wide Gaussian, so those bring it forward."""
    strained = (sd > 0.4) & ((abs(shift) > 0.5) | (kept < 0.6))
    return (added >= 4) & (added * (1 + 3 * strained) >= settled)


class _ByRule(GaussianCoordinates):
    is_exact = True

    def arms(self, state: Matched, contexts: Contexts) -> Coupled:
        return self.belief.dynamics(Matched(*self.gaussian, state.tally), contexts)


class SingleIndex(Moment):
    candidates = limits.CANDIDATES

    def __init__(self, rewards: ExpectedReward, density: Density, drift: str | None) -> None:
        super().__init__(rewards, density, drift in DIFFUSIONS)
        self._link, self.coordinates = Link(rewards, density), _ByRule(self)
        self._designs = ByContext(self._read, self._link.affine_columns)
        self._example = self._link.example.arrays()
        self._points = Memo(2)  # A wider posterior takes the same pull.
        self._graphs: dict[bool, Factors] = {}
        self._predictor = Kernel(_predictor_graph(), rewards.mode)
        self.takes_runs = not drift and bool(self._link.affine_columns.all())

    def _renew(self) -> None:
        self._designs = ByContext(self._read, self._link.affine_columns)
        self._example = [] if self.problem.context_width else self._read(())

    def require_gradients(self) -> None:
        if not self.exact_start:
            super().require_gradients()

    def require_room(self) -> None:
        """Nothing here grows faster than the design itself."""

    def _read(self, context: Context) -> list[np.ndarray]:
        return self._link.read(self.problem.every_arm(context)).arrays()

    def _read_point(self, point: Point, context: Context) -> list[np.ndarray]:
        return self._link.read(self.problem.values_at(Rows.of_one(point, context, 0.0))).arrays()

    def _design(self, context: Context) -> list[np.ndarray]:
        """The arrays of a ``Design``, with a row for each arm."""
        return self._designs.at(context) if context else self._example

    def _predict(self, m: Any, root: Any, design: Sequence[np.ndarray]) -> tuple[bool, list[Any]]:
        """Whether the predictors need the wide rule, and the first inputs for an average.

        A graph takes the wide one, which holds everywhere.
        """
        widest, *predictor = self._predictor(m, root, design[0], design[1])
        rule = None if is_graph(m) else narrow_rule(widest.max() if widest.ndim else widest.item())
        return not rule, [*predictor, *(rule or ())]

    def _graph(self, wide: bool) -> Factors:
        """With contexts, the predictor has a row for each arm at one after another."""
        inputs, (mean, sd, loadings), rule = _averaging_inputs(wide)
        f, slope, strength = self._link.summary(mean, sd, rule)
        root, matrix, (given, count) = pt.dmatrix(), pt.dmatrix(), number("int64")
        evidence = (loadings * strength[:, None])[:, None]
        arms = Coupled(f, loadings * slope[:, None], evidence, None if self.refits else root)
        if self.problem.context_width:
            evidence, information = (
                (x[:count] * strength[:count, None])[:, None] for x in (loadings, matrix)
            )
            by_context = arms.loadings.reshape((-1, count, loadings.shape[1]))
            arms = Coupled(f.reshape((-1, count)), by_context, evidence, root, information)
        inputs = [*inputs, given, root, matrix, *self._link.known]
        return Factors(self.rewards, inputs, arms, size=self.density.size)

    def factors(self, state: Matched, contexts: Contexts, power: float = 1.0) -> Factored:
        design = self._example if contexts is None else self._designs.end_to_end(contexts)
        wide, inputs = self._predict(state.m, state.root, design)
        graph = self._graphs.get(wide) or self._graphs.setdefault(wide, self._graph(wide))
        return graph, (*inputs, self.problem.arms.count, state.root, design[0], *design[2:])

    def widening(self, state: Matched) -> Widening:
        """The wider state is never due for a refit, which would bring the user's prior back."""
        evidence, wider = of_gaussian(state.gaussian, self.exact_start, lambda: self.prior, False)
        never = np.full(state.tally.shape, [1e300, 0.0])
        return Widening(evidence, lambda power: Matched(*wider(power), never))

    def _rows_term(self, rows: Rows) -> variational.Expected:
        rows, link = rows.merged(), self._link
        are_arms = rows.inputs is None and not rows.context.size
        design = (
            link.example.take(rows.arm) if are_arms else link.read(self.problem.values_at(rows))
        )

        def expected(m: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            wide, inputs = self._predict(m, root, design.arrays())
            run = self.compiler.kernel(_likelihood_graph, link, wide)
            value, slope, curvature = run(*inputs, rows.weight, *rows.values, *design.known)
            return float(value), slope, curvature

        return expected

    def _pull(
        self, state: Matched, arm: Any, design: Sequence[np.ndarray], value: Any, wide: bool
    ) -> Sequence[np.ndarray]:
        run = self.compiler.kernel(_pull_graph, self._link, wide)
        return run(state.m, state.root, arm, value, *design)

    def observe(self, state: Matched, arm: Any, context: Any, value: Any, past: Any) -> Matched:
        if type(arm) is tuple:
            row, design = (
                0,
                self._points.get((arm, context), partial(self._read_point, arm, context)),
            )
        else:
            row, design = arm, self._design(context)
        step, m, root = self._pull(state, row, design, value, False)
        if step.ndim > 1:
            after = Matched(m, root, state.tally + np.array([0.0, 1.0]))
            unusual = ~_is_resolved(*step.T[:3]) | _is_due(*step.T[:3], *after.tally.T)
            for i in np.flatnonzero(unusual).tolist():  # Those runs take their steps alone.
                own = tuple(context.by_run[i].tolist()) if context else ()
                pull = arm.item(i), own, value.item(i), partial(past(), i)
                for field, x in zip(after, self.observe(Matched(*(x[i] for x in state)), *pull)):
                    field[i] = x
            return after
        (sd, shift, kept, _), (settled, added) = step.tolist(), state.tally.tolist()
        resolved = _is_resolved(sd, shift, kept)
        if sd > _VAST:
            step, m, root = self._pull(state, row, design, value, True)
            sd, shift, kept, heaviest_node = step.tolist()
            resolved = heaviest_node < 0.25 and abs(shift) < 4
        if not resolved:
            return super().observe(state, arm, context, value, past)
        if self.refits and _is_due(sd, shift, kept, settled, added + 1):
            return self._refit(Rooted(m, root), settled + added + 1, past())
        return Matched(m, root, np.array([settled, added + 1]))

    def rehearsal(self, state: Matched) -> list[tuple[Matched, Context]]:
        """Both kinds of rule are needed, as the belief narrows or is forgotten."""
        found = []
        for each in self.problem.trial_contexts:  # At a default of zero, every sd may be zero.
            sds = np.linalg.norm(self._design(each)[0] @ state.root, axis=1) + 1e-100
            found += [
                (state._replace(root=state.root * x), each) for x in (1 / sds.max(), 3 / sds[0])
            ]
        return found

    def rehearse(self, state: Matched, pull: Rows, forgets: bool) -> None:
        self._pull(state, 0, self._design(pull.first_context), pull.values[0].item(), False)
        super().rehearse(state, pull, forgets)
