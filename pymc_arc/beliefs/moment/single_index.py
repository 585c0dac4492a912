"""Moment matching where a row's likelihood and reward depend on one linear predictor.

That is any generalised linear model. Every expectation is then one-dimensional, and an update
is of rank one.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.by_context import ByContext
from pymc_arc.beliefs.moment import variational
from pymc_arc.beliefs.moment.belief import Matched, Moment
from pymc_arc.beliefs.moment.link import Design, Link
from pymc_arc.beliefs.moment.normal_rules import NARROW, Rule, narrow_rule, trapezoid, wide_rule
from pymc_arc.beliefs.protocol import (
    Dynamics,
    Fused,
    Past,
    RunPulls,
    Sequel,
    gaussian_dynamics,
    gaussian_symbols,
)
from pymc_arc.beliefs.reward_dynamics import Coupled, at_each_context
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.widening import Widening, of_gaussian
from pymc_arc.graphs.batching import over_batch
from pymc_arc.graphs.program import number
from pymc_arc.graphs.rebuild import Graph, Tensor, substitute
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Context, Rows
from pymc_arc.model.reward import ExpectedReward, require_finite

_GRID = trapezoid(41, 6.0)  # For the posterior of one predictor after one outcome.
_VAST = 30.0  # From this sd of a predictor on, a link is like a wall, which a fit handles badly.


class _Predictor(NamedTuple):
    """The law of each row's predictor: ``mean + loadings @ z``."""

    mean: Any
    sd: Any
    loadings: Any


def _predictor(belief: Rooted, matrix: Tensor, offset: Tensor) -> _Predictor:
    loadings = matrix @ belief.root
    sd = pt.sqrt((loadings**2).sum(axis=1) + 1e-14)
    return _Predictor(matrix @ belief.m + offset, sd, loadings)


def _predictor_graph(runs: bool, varies: bool) -> Graph:
    belief, matrix, offset = Rooted(pt.dvector(), pt.dmatrix()), pt.dmatrix(), pt.dvector()
    found = _predictor(belief, matrix, offset)
    graph = [*belief, matrix, offset], [found.sd.max() ** 2, *found]
    return over_batch(graph, graph[0] if varies else belief) if runs else graph


def _averaging_inputs(wide: bool) -> tuple[list[Tensor], _Predictor, Rule]:
    """A narrow rule is an input. The wide one follows the predictor."""
    predictor = _Predictor(pt.dvector(), pt.dvector(), pt.dmatrix())
    rule = wide_rule(predictor.mean, predictor.sd) if wide else Rule(pt.dcol(), pt.dcol())
    return [*predictor, *([] if wide else rule)], predictor, rule


def _coupled(link: Link, predictor: _Predictor, rule: Rule) -> Coupled:
    (f, slope, strength), loadings = (
        link.summary(predictor.mean, predictor.sd, rule),
        predictor.loadings,
    )
    return Coupled(f, loadings * slope[:, None], (loadings * strength[:, None])[:, None])


def _rewards_graph(link: Link, wide: bool, runs: bool, varies: bool) -> Graph:
    inputs, predictor, rule = _averaging_inputs(wide)
    found = _coupled(link, predictor, rule)
    graph = [*inputs, *link.known], [found.mean.sum() + found.evidence.sum(), *found]
    return over_batch(graph, [*predictor, *(link.known if varies else ())]) if runs else graph


def _fused_graph(link: Link, sequel: Sequel, wide: bool, runs: bool, count: int | None) -> Graph:
    """With contexts, the design has ``count`` rows for each."""
    belief, design = Rooted(pt.dvector(), pt.dmatrix()), [pt.dmatrix(), pt.dvector(), *link.known]
    predictor = _predictor(belief, *design[:2])
    rule = wide_rule(predictor.mean, predictor.sd) if wide else Rule(pt.dcol(), pt.dcol())
    arms = _coupled(link, predictor, rule)
    more, outputs = sequel(at_each_context(arms, count) if count else arms)
    inputs = [*belief, *design, *more, *([] if wide else rule)]
    graph = inputs, [predictor.sd.max() ** 2, *outputs]
    return over_batch(graph, [*belief, *more, *(design if count else ())]) if runs else graph


def _likelihood_graph(link: Link, wide: bool) -> Graph:
    """What ``variational.fit`` needs of weighted rows."""
    (inputs, (mean, sd, loadings), rule), weight = _averaging_inputs(wide), pt.dvector()
    found = link.on_grid([link.log_density, link.score, link.curvature], mean + sd * rule.nodes)
    value, slope, curvature = (
        rule.mean(pt.switch(rule.weights > 0, x, 0.0)) * weight for x in found
    )
    outputs = [value.sum(), slope @ loadings, (loadings.T * curvature) @ loadings]
    return [*inputs, weight, link.y, *link.known], outputs


def _pull_graph(link: Link, wide: bool, runs: bool = False, varies: bool = False) -> Graph:
    """Match the mean and the variance that one outcome gives its predictor."""
    belief, design = (
        Rooted(pt.dvector(), pt.dmatrix()),
        Design(pt.dmatrix(), pt.dvector(), link.known),
    )
    (given_arm, arm), (given_y, y) = number("int64", runs), number("float64", runs)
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
    own, after = [*belief, given_arm, given_y], roots.along(belief, loading, shift / sd, kept)
    graph = [*own, *design.arrays()], [pt.stack([sd, shift, kept, mass.max()]), *after]
    return over_batch(graph, graph[0] if varies else own) if runs else graph


def _is_resolved(sd: Any, shift: Any, kept: Any) -> Any:
    """Whether the fixed grid can be trusted with a step. They are numbers, or arrays."""
    return (sd > 0) & (sd < 6) & (abs(shift) < 1.5) & (kept > 0.15) & (kept < 2)


def _is_due(sd: Any, shift: Any, kept: Any, settled: Any, added: Any) -> Any:
    """For a refit. Errors arise from large steps on a wide Gaussian, so those bring it forward."""
    strained = (sd > 0.4) & ((abs(shift) > 0.5) | (kept < 0.6))
    return (added >= 4) & (added * (1 + 3 * strained) >= settled)


class SingleIndex(Moment):
    global_dynamics = True

    def __init__(self, rewards: ExpectedReward, density: Density, diffuses: bool = False) -> None:
        super().__init__(rewards, density, diffuses)
        self._link, self._varies = Link(rewards, density), bool(self.problem.context_width)
        self._designs = ByContext(self._read, self._link.affine_columns)
        self._example = self._link.example.arrays()
        self._likely_rule: Rule | None = NARROW[0]  # That which the last fused step needed.

    @property
    def batches(self) -> bool:
        return self.refits and bool(self._link.affine_columns.all())

    def runs(self, state: Matched) -> tuple[int, ...]:
        return state.m.shape[:-1]

    def require_gradients(self) -> None:
        if not self.exact_start:
            super().require_gradients()

    def require_room(self) -> None:
        """Nothing here grows faster than the design itself."""

    def _read(self, context: Context) -> list[np.ndarray]:
        return self._link.read(np.arange(self.problem.arms.count), context).arrays()

    def _design(self, context: Context) -> list[np.ndarray]:
        """The arrays of a ``Design``, with a row for each arm."""
        return self._designs.at(context) if context else self._example

    def _predict(
        self, m: np.ndarray, root: np.ndarray, design: Sequence[np.ndarray]
    ) -> tuple[bool, list[np.ndarray]]:
        """Whether the predictors need the wide rule, and the first inputs for an average."""
        run = self.compiler.program(_predictor_graph, m.ndim > 1, design[0].ndim > 2)
        widest, *predictor = run(m, root, *design[:2])
        rule = narrow_rule(widest.max())
        return not rule, [*predictor, *(rule or ())]

    def _dynamics_of(self, state: Matched, design: Sequence[np.ndarray]) -> Coupled:
        (wide, inputs), axes = self._predict(*state[:2], design), (state.m.ndim, design[1].ndim)
        run = self.compiler.program(_rewards_graph, self._link, wide, *(x > 1 for x in axes))
        total, *fields = run(*inputs, *design[2:])
        found = Coupled(*fields)
        if not math.isfinite(total.sum()):
            each = found.mean + found.evidence.sum(axis=(-2, -1))
            require_finite(each.reshape(-1, self.problem.arms.count), self.problem)
        return found

    def reward_dynamics(self, state: Matched, context: Context) -> Coupled:
        return self._dynamics_of(state, self._design(context))

    def coupled_dynamics(
        self, state: Matched, contexts: Sequence[Context], pulled: int
    ) -> list[Coupled]:
        axis = state.m.ndim - 1
        joined = [np.concatenate(x, axis=axis) for x in zip(*map(self._design, contexts))]
        parts = (np.split(x, len(contexts), axis) for x in self._dynamics_of(state, joined))
        return [Coupled(*x) for x in zip(*parts)]

    def fused(self, sequel: Sequel, runs: bool) -> Fused:
        return partial(self._run_fused, sequel)

    def _run_fused(
        self, sequel: Sequel, state: Matched, contexts: np.ndarray | None, *values: Any
    ) -> np.ndarray | None:
        """The rule is guessed, and the step is taken again if it needs another."""
        design = self._example if contexts is None else self._designs.end_to_end(contexts)
        runs, count = state.m.ndim > 1, self.problem.arms.count if self._varies else None
        rule = self._likely_rule if runs else self._likely_rule or NARROW[-1]
        for _ in range(2):
            run = self.compiler.program(_fused_graph, self._link, sequel, not rule, runs, count)
            widest, found = run(state.m, state.root, *design, *values, *(rule or ()))
            needed = narrow_rule(widest.max() if runs else widest.item())
            if needed is rule:
                return found
            self._likely_rule = rule = needed
            if not (rule or runs):  # The wide rule's own cost is all that counts.
                break
        return None

    def widening(self, state: Matched) -> Widening:
        """The wider state is never due for a refit, which would bring the user's prior back."""
        evidence, wider = of_gaussian(state.gaussian, self.exact_start, lambda: self.prior, False)
        never = np.full(state.tally.shape, [1e300, 0.0])
        return Widening(evidence, lambda power: Matched(*wider(power), never))

    def _rows_term(self, rows: Rows) -> variational.Expected:
        rows, link = rows.merged(), self._link
        design = (
            link.read(rows.arm, rows.context) if rows.context.size else link.example.take(rows.arm)
        )

        def expected(m: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            wide, inputs = self._predict(m, root, design.arrays())
            run = self.compiler.program(_likelihood_graph, link, wide)
            value, slope, curvature = run(*inputs, rows.weight, *rows.values, *design.known)
            return float(value), slope, curvature

        return expected

    def _pull(
        self, state: Matched, arm: int, design: Sequence[np.ndarray], value: float, wide: bool
    ) -> Sequence[np.ndarray]:
        run = self.compiler.program(_pull_graph, self._link, wide)
        return run(state.m, state.root, arm, value, *design)

    def update_one(
        self, state: Matched, arm: int, context: Context, value: float, past: Past
    ) -> Matched:
        design, (settled, added) = self._design(context), state.tally.tolist()
        step, m, root = self._pull(state, arm, design, value, False)
        sd, shift, kept, _ = step.tolist()
        resolved = _is_resolved(sd, shift, kept)
        if sd > _VAST:
            step, m, root = self._pull(state, arm, design, value, True)
            sd, shift, kept, heaviest_node = step.tolist()
            resolved = heaviest_node < 0.25 and abs(shift) < 4
        if not resolved:
            return super().update_one(state, arm, context, value, past)
        if self.refits and _is_due(sd, shift, kept, settled, added + 1):
            return self._refit(Rooted(m, root), settled + added + 1, past())
        return Matched(m, root, np.array([settled, added + 1]))

    def update_runs(self, state: Matched, pulls: RunPulls) -> Matched:
        """A run that needs more than the usual step takes its own."""
        run = self.compiler.program(_pull_graph, self._link, False, True, self._varies)
        steps, *gaussian = run(*state[:2], pulls.arms, pulls.values, *self._design(pulls.context))
        after, step = Matched._make([*gaussian, state.tally + np.array([0.0, 1.0])]), steps.T[:3]
        for i in np.flatnonzero(~_is_resolved(*step) | _is_due(*step, *after.tally.T)).tolist():
            context = tuple(pulls.context.by_run[i].tolist()) if self._varies else ()
            pull = pulls.arms.item(i), context, pulls.values.item(i), partial(pulls.past, i)
            for field, own in zip(after, self.update_one(Matched(*(x[i] for x in state)), *pull)):
                field[i] = own
        return after

    def rehearse(self, state: Matched, pull: Rows, forgets: bool) -> None:
        """Both kinds of rule are needed, as the belief narrows or is forgotten."""
        design = self._design(pull.first_context)
        sds = np.linalg.norm(design[0] @ state.root, axis=1) + 1e-100
        for scale in (1 / sds.max(), 3 / sds[0]):
            scaled = state._replace(root=state.root * scale)
            self.reward_dynamics(scaled, pull.first_context)
            self._pull(scaled, 0, design, pull.values[0].item(), False)
            super().rehearse(scaled, pull, forgets)

    def dynamics(self, state: Matched, context: Context) -> Dynamics:
        m, d = gaussian_symbols(self.problem.arms.count, self.density.size)
        belief, (matrix, offset, *known) = (
            roots.rooted(m, d),
            map(pt.constant, self._design(context)),
        )
        predictor = _predictor(belief, matrix, offset)
        found = _coupled(self._link, predictor, wide_rule(predictor.mean, predictor.sd))
        f, evidence = substitute([found.mean, found.evidence], dict(zip(self._link.known, known)))
        return gaussian_dynamics(m, d, f, belief.root, evidence)
