"""Moment matching where a row's likelihood and reward depend on one linear predictor.

That is any generalised linear model. Every expectation is then one-dimensional, and an update
is of rank one.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.moment import variational
from pymc_arc.beliefs.moment.belief import Matched, Moment
from pymc_arc.beliefs.moment.link import Design, Link
from pymc_arc.beliefs.moment.normal_rules import Rule, narrow_rule, trapezoid, wide_rule
from pymc_arc.beliefs.protocol import Dynamics, Past, gaussian_dynamics, gaussian_symbols
from pymc_arc.beliefs.reward_dynamics import Coupled
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.widening import Widening, of_gaussian
from pymc_arc.graphs.program import number
from pymc_arc.graphs.rebuild import Graph, Tensor, substitute
from pymc_arc.memo import Memo
from pymc_arc.model.density import Density
from pymc_arc.model.problem import Context, Rows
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


def _predictor_graph() -> Graph:
    belief, matrix, offset = Rooted(pt.dvector(), pt.dmatrix()), pt.dmatrix(), pt.dvector()
    found = _predictor(belief, matrix, offset)
    return [*belief, matrix, offset], [found.sd.max() ** 2, *found]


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


def _rewards_graph(link: Link, wide: bool) -> Graph:
    inputs, predictor, rule = _averaging_inputs(wide)
    found = _coupled(link, predictor, rule)
    return [*inputs, *link.known], [found.mean.sum() + found.evidence.sum(), *found]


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
    belief, design = (
        Rooted(pt.dvector(), pt.dmatrix()),
        Design(pt.dmatrix(), pt.dvector(), link.known),
    )
    (given_arm, arm), (given_y, y) = number("int64"), number("float64")
    row = design.take(arm)
    loading = row.matrix @ belief.root
    mean, sd = row.matrix @ belief.m + row.offset, pt.sqrt((loading**2).sum())
    nodes, weights = (x[:, 0] for x in (wide_rule(mean, sd) if wide else _GRID))
    own = {symbol: pt.second(nodes, x) for symbol, x in zip([link.y, *link.known], [y, *row.known])}
    [logs] = substitute([link.log_density], own | {link.z: mean + sd * nodes})
    logs = pt.switch(pt.isnan(logs), -np.inf, logs)
    mass = weights * pt.exp(logs - logs.max())
    mass = mass / mass.sum()
    shift = (mass * nodes).sum()
    kept = (mass * (nodes - shift) ** 2).sum()
    inputs = [*belief, given_arm, given_y, design.matrix, design.offset, *design.known]
    return inputs, [
        pt.stack([sd, shift, kept, mass.max()]),
        *roots.along(belief, loading, shift / sd, kept),
    ]


class SingleIndex(Moment):
    global_dynamics = True

    def __init__(self, rewards: ExpectedReward, density: Density, diffuses: bool = False) -> None:
        super().__init__(rewards, density, diffuses)
        self._link, self._designs = Link(rewards, density), Memo(64)

    def require_gradients(self) -> None:
        if not self.exact_start:
            super().require_gradients()

    def require_room(self) -> None:
        """Nothing here grows faster than the design itself."""

    def _design(self, context: Context) -> Design:
        if not context:
            return self._link.example
        every = np.arange(self.problem.arms.count)
        return self._designs.get(context, lambda: self._link.read(every, context))

    def _average(
        self, graph: Any, m: np.ndarray, root: np.ndarray, design: Design, *data: np.ndarray
    ) -> Sequence[np.ndarray]:
        """Run one of the graphs that average over the predictors, with a rule that suits them."""
        program = self.compiler.program
        widest, *predictor = program(_predictor_graph)(m, root, design.matrix, design.offset)
        rule = narrow_rule(widest.item())
        return program(graph, self._link, not rule)(*predictor, *(rule or ()), *data, *design.known)

    def reward_dynamics(self, state: Matched, context: Context) -> Coupled:
        total, *fields = self._average(_rewards_graph, state.m, state.root, self._design(context))
        found = Coupled(*fields)
        if not math.isfinite(total):
            require_finite(found.mean + found.evidence.sum(axis=(1, 2)), self.problem)
        return found

    def coupled_dynamics(
        self, state: Matched, contexts: Sequence[Context], pulled: int
    ) -> list[Coupled]:
        return [self.reward_dynamics(state, context) for context in contexts]

    def widening(self, state: Matched) -> Widening:
        """The wider state is never due for a refit, which would bring the user's prior back."""
        evidence, wider = of_gaussian(state.gaussian, self.exact_start, lambda: self.prior, False)
        return Widening(evidence, lambda power: Matched(*wider(power), np.array([1e300, 0.0])))

    def _rows_term(self, rows: Rows) -> variational.Expected:
        rows, link = rows.merged(), self._link
        design = (
            link.read(rows.arm, rows.context) if rows.context.size else link.example.take(rows.arm)
        )

        def expected(m: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            value, slope, curvature = self._average(
                _likelihood_graph, m, root, design, rows.weight, *rows.values
            )
            return float(value), slope, curvature

        return expected

    def _pull(
        self, state: Matched, arm: int, design: Design, value: float, wide: bool
    ) -> Sequence[np.ndarray]:
        run = self.compiler.program(_pull_graph, self._link, wide)
        return run(state.m, state.root, arm, value, design.matrix, design.offset, *design.known)

    def update_one(
        self, state: Matched, arm: int, context: Context, value: float, past: Past
    ) -> Matched:
        design, (settled, added) = self._design(context), state.tally.tolist()
        step, m, root = self._pull(state, arm, design, value, False)
        sd, shift, kept, _ = step.tolist()
        resolved = 0 < sd < 6 and abs(shift) < 1.5 and 0.15 < kept < 2
        if sd > _VAST:
            step, m, root = self._pull(state, arm, design, value, True)
            sd, shift, kept, heaviest_node = step.tolist()
            resolved = heaviest_node < 0.25 and abs(shift) < 4
        if not resolved:
            return super().update_one(state, arm, context, value, past)
        # A large step on a wide Gaussian is where the errors arise, so it brings the refit forward.
        strained = sd > 0.4 and (abs(shift) > 0.5 or kept < 0.6)
        if self.refits and added + 1 >= max(settled / 4 if strained else settled, 4):
            return self._refit(Rooted(m, root), settled + added + 1, past())
        return Matched(m, root, np.array([settled, added + 1]))

    def rehearse(self, state: Matched, pull: Rows, forgets: bool) -> None:
        """Both kinds of rule are needed, as the belief narrows or is forgotten."""
        design = self._design(pull.first_context)
        sds = np.linalg.norm(design.matrix @ state.root, axis=1) + 1e-100
        for scale in (1 / sds.max(), 3 / sds[0]):
            scaled = state._replace(root=state.root * scale)
            self.reward_dynamics(scaled, pull.first_context)
            self._pull(scaled, 0, design, pull.values[0].item(), False)
            super().rehearse(scaled, pull, forgets)

    def dynamics(self, state: Matched, context: Context) -> Dynamics:
        m, d = gaussian_symbols(self.problem.arms.count, self.density.size)
        belief, design = roots.rooted(m, d), self._design(context)
        predictor = _predictor(belief, pt.constant(design.matrix), pt.constant(design.offset))
        found = _coupled(self._link, predictor, wide_rule(predictor.mean, predictor.sd))
        known = dict(zip(self._link.known, map(pt.constant, design.known)))
        f, evidence = substitute([found.mean, found.evidence], known)
        return gaussian_dynamics(m, d, f, belief.root, evidence)
