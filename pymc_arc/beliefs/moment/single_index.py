"""Moment matching where a row's likelihood and reward depend on one linear predictor.

That is any generalised linear model. Every expectation is then one-dimensional, and an update
is of rank one. The link, score and curvature are read from the model's log-density.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial.hermite_e import hermegauss
from pytensor.graph import Constant, graph_inputs, vectorize_graph

from pymc_arc.beliefs import roots
from pymc_arc.beliefs.moment import variational
from pymc_arc.beliefs.moment.belief import Moment
from pymc_arc.beliefs.outlook import Coupled, Outlook
from pymc_arc.beliefs.protocol import Declined, Dynamics, Memo, Past, State
from pymc_arc.graphs.coefficients import Coefficients
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.graphs.rebuild import Tensor, dependents, scalar_op, substitute
from pymc_arc.graphs.spelling import without_checks
from pymc_arc.graphs.stability import stabilise
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.model.density import Density
from pymc_arc.model.problem import Context, Problem, Rows
from pymc_arc.model.reward import conditional_atom, require_finite
from pymc_arc.model.support import bounds


def _weighted(nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """A column of nodes, and the rows that give the mean of g(z) and of z g(z)."""
    weights = weights / weights.sum()
    return nodes[:, None], weights[None], (weights * nodes)[None]


def _trapezoid(count: int, reach: float) -> tuple[np.ndarray, ...]:
    nodes = np.linspace(-reach, reach, count)
    return _weighted(nodes, np.exp(-(nodes**2) / 2))


# Rules for a standard normal, and the largest variance of the predictor that each resolves.
_RULES = [*(_weighted(*hermegauss(count)) for count in (5, 10, 24)), _trapezoid(161, 8.0)]
_RESOLVES = [0.3, 1.5, 6.0]
_GRID, _GRID_WEIGHTS, _ = _trapezoid(41, 6.0)
_GRID_MOMENTS = _GRID_WEIGHTS * _GRID.T ** np.arange(3)[:, None]


def _rule(variance: np.ndarray) -> tuple[np.ndarray, ...]:
    return _RULES[bisect(_RESOLVES, np.maximum.reduce(variance, initial=0.0))]


class _Scene(NamedTuple):
    matrix: np.ndarray
    offset: np.ndarray
    known: list[np.ndarray]


def _split(graphs: Sequence[Tensor], flat: Tensor, predictors: list[Tensor]) -> list[Tensor]:
    """Walk down through elementwise operations. Adds the affine terms met to ``predictors``, and
    returns the arrays met that do not depend on ``flat``.
    """
    varying, known, seen, stack = dependents(graphs, [flat]), [], set(predictors), list(graphs)
    while stack:
        x = stack.pop()
        if x in seen:
            continue
        seen.add(x)
        if x not in varying:
            known.append(x)
        elif not predictors and nonlinearity(x, [flat]) is None:
            predictors.append(x)
        elif scalar_op(x) is not None and x.ndim == 1:
            stack.extend(x.owner.inputs)
        else:
            raise Declined
    return known


def _is_one_number(x: Tensor) -> bool:
    return x.type.shape == (1,) and all(isinstance(root, Constant) for root in graph_inputs([x]))


class SingleIndex(Moment):
    global_dynamics = True

    def __init__(self, problem: Problem, density: Density, diffuses: bool = False) -> None:
        super().__init__(problem, density, diffuses)
        [outcome, *others], layout = problem.outcomes, problem.layout
        if others or outcome.rows.shape or problem.arms.shown or self.rewards.graph is None:
            raise Declined
        if outcome.rows.is_mixture or any(x.ndim != 1 for x in outcome.rows.leaves):
            raise Declined
        if (mean := conditional_atom(outcome.whole, outcome.symbol).mean) is None:
            raise Declined
        *leaves, reward, mean = density.of_flat(
            [*outcome.rows.leaves, *layout.at_rows([self.rewards.graph, mean])]
        )
        predictors: list[Tensor] = []
        _split(leaves, density.flat, predictors)
        known = _split([*leaves, reward, mean], density.flat, predictors)
        known = [x for x in known if not _is_one_number(x)]
        self._coefficients = Coefficients(predictors[0], [density.flat], layout.row_symbols)
        self._read_known = Interpreter([density.flat, *layout.row_symbols], known)
        z, y = pt.dvector("predictor"), pt.dvector("y")
        self._known = [pt.vector(dtype=x.dtype) for x in known]
        symbols = {predictors[0]: z, **dict(zip(known, self._known))}
        *leaves, reward, mean = substitute([*leaves, reward, mean], symbols)
        distribution = outcome.rows.with_leaves(leaves)
        checked = distribution.log_density(y)
        [value] = stabilise([without_checks(checked)])
        score = pt.grad(value.sum(), z)
        curvature = -pt.grad(score.sum(), z, disconnected_inputs="ignore")
        self._z, self._y, self._reward, self._mean, self._score = z, y, reward, mean, score
        self._binary = bounds(distribution) == (0.0, 1.0)
        grid = pt.dmatrix("grid")
        on_grid = vectorize_graph([value, score, curvature], {z: grid})
        self._log_density = Interpreter([grid, y, *self._known], on_grid[:1])
        self._log_density_of = {}  # With the outcome fixed, half of the graph falls away.
        for fixed in (0.0, 1.0) if self._binary else ():
            [known_y] = stabilise(substitute([value], {y: pt.constant(np.array([fixed]))}))
            self._log_density_of[fixed] = Interpreter(
                [grid, y, *self._known], [vectorize_graph(known_y, {z: grid})]
            )
        self._derivatives = Interpreter([grid, y, *self._known], on_grid)
        inputs = [pt.dvector(), pt.dvector(), pt.dcol(), pt.drow(), pt.drow()]
        self._summaries = Interpreter([*inputs, *self._known], self._moments(*inputs))
        self._scenes = Memo(64)
        self._example = self._scene(problem.example_context)
        self._require_exponential_family(Interpreter([z, y, *self._known], stabilise([checked])))

    def require_gradients(self) -> None:
        if not self.exact_start:
            super().require_gradients()

    def _require_exponential_family(self, checked: Interpreter) -> None:
        """The parameters must be valid for any predictor, and the score affine in the outcome."""
        known, count = self._example.known, self.problem.arms.count
        grid = np.array([[-3.0], [0.4], [2.5]]) * np.ones(count)
        values = (1.0, 0.0, 1.0) if self._binary else (1.0, 2.0, 3.0)
        with np.errstate(all="ignore"):
            for z in (-25.0, 25.0):
                if not np.isfinite(checked(np.full(count, z), np.ones(count), *known)[0]).all():
                    raise Declined
            low, middle, high = (self._derivatives(grid, np.full(count, y), *known) for y in values)
        possible = np.isfinite(high[0]) & (not self._binary)
        if not np.allclose(
            np.where(possible, low[1] + high[1] - 2 * middle[1], 0),
            0,
            atol=1e-9 * (1 + np.abs(high[1]).max()),
        ):
            raise Declined

    def _moments(
        self, mean: Tensor, variance: Tensor, nodes: Tensor, weights: Tensor, tilted: Tensor
    ) -> list[Tensor]:
        """From the predictor's mean and variance: f, its slope in that mean, and the precision
        about the predictor that one outcome is worth.
        """
        sd = pt.sqrt(variance + 1e-14)[None]
        grid = mean + sd * nodes
        if not self._binary:
            grid = pt.clip(grid, mean - 100, mean + 100)  # Past this, exp would overflow.
        reward, expected = vectorize_graph([self._reward, self._mean], {self._z: grid})
        reward = reward if reward.ndim == 2 else pt.second(grid, reward)
        f, slope = pt.dot(weights, reward), pt.dot(tilted, reward)
        same = self._reward is self._mean
        average, moved = (
            (f, slope) if same else (pt.dot(weights, expected), pt.dot(tilted, expected))
        )
        if self._binary:  # The posterior mean is linear in a 0/1 outcome, so this is exact.
            explained = moved * moved
            information = explained / (abs(average * (1 - average) - explained) + 1e-300)
        else:
            rise = pt.grad(self._mean.sum(), self._z)
            first = 0.0 if self.problem.outcomes[0].rows.discrete else 1.0
            ys = (pt.full_like(self._z, y) for y in (first, first + 1))
            low, high = (substitute([self._score], {self._y: y})[0] for y in ys)
            rise, gain = vectorize_graph(
                [pt.second(self._z, rise), pt.second(self._z, high - low)], {self._z: grid}
            )
            noise = pt.dot(weights, pt.switch(pt.eq(gain, 0), 0.0, rise / gain))
            total = pt.dot(weights, (expected - average) ** 2) + noise + 1e-300
            # The share of the variance that the outcome removes is at least what a linear
            # estimate removes. That is poor when the mean is skewed; then the local share serves.
            local = pt.dot(weights, 1 - 1 / (1 + abs(rise * gain) * sd**2))
            share = pt.minimum(pt.maximum(moved**2 / total, local), 1 - 1e-12)
            information = share / (1 - share)
        return [f[0], (slope / sd).T, (pt.sqrt(information) / sd).T]

    def _read(self, arm: np.ndarray, context: Any) -> _Scene:
        values = self.problem.row_values(arm, context)
        known = self._read_known(np.zeros(self.density.size), *values)
        known = [np.ascontiguousarray(np.broadcast_to(x, arm.shape)) for x in known]
        return _Scene(*self._coefficients.affine(values, arm.shape), known)

    def _scene(self, context: Context) -> _Scene:
        return self._scenes.get(
            context, lambda: self._read(np.arange(self.problem.arms.count), context)
        )

    def _outlook(self, state: State, scene: _Scene) -> Coupled:
        loadings = scene.matrix.dot(state[1])
        mean, variance = scene.matrix.dot(state[0]) + scene.offset, np.vecdot(loadings, loadings)
        f, slope, strength = self._summaries(mean, variance, *_rule(variance), *scene.known)
        if not math.isfinite(f.dot(strength).item()):
            require_finite(np.stack([f, strength[:, 0]]), self.problem)
        return Coupled(f, loadings * slope, (loadings * strength)[:, None])

    def outlook(self, state: State, context: Context) -> Outlook:
        return self._outlook(state, self._scene(context) if context else self._example)

    def outlooks(self, state: State, contexts: Sequence[Context], pulled: int) -> list[Coupled]:
        return [self._outlook(state, self._scene(context)) for context in contexts]

    def _rows_term(self, rows: Rows) -> variational.Expected:
        rows = rows.merged()
        if self.problem.context_width:
            matrix, offset, known = self._read(rows.arm, rows.context)
        else:
            matrix, offset, *known = (
                x[rows.arm] for x in (*self._example[:2], *self._example.known)
            )

        def expected(m: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            loadings = matrix @ root
            variance = np.vecdot(loadings, loadings)
            nodes, [weights], _ = _rule(variance)
            grid = matrix @ m + offset + np.sqrt(variance) * nodes
            found = self._derivatives.run(grid, rows.values[0], *known)
            value, slope, curvature = (
                weights @ np.broadcast_to(x, grid.shape) * rows.weight for x in found
            )
            return value.sum(), slope @ loadings, (loadings.T * curvature) @ loadings

        return expected

    def update_one(
        self, state: State, arm: int, context: Context, value: float, past: Past
    ) -> State:
        m, root, tally = state
        scene, (settled, added) = self._scene(context) if context else self._example, tally.tolist()
        row = scene.matrix[arm]
        loading = row.dot(root)
        sd = float(loading.dot(loading)) ** 0.5
        grid = _GRID * sd + (float(row.dot(m)) + scene.offset.item(arm))
        evaluate = self._log_density_of.get(value, self._log_density)
        [logs] = evaluate(grid, np.array([value]), *[x[arm : arm + 1] for x in scene.known])
        top = max(np.maximum.reduce(logs, None), -1e300)
        [mass], [first], [second] = _GRID_MOMENTS.dot(np.exp(logs - top)).tolist()
        shift = first / mass if mass > 0 else np.inf
        kept = second / mass - shift * shift if mass > 0 else 0.0
        if not (0 < sd < 6 and abs(shift) < 1.5 and 0.15 < kept < 2):  # The grid cannot resolve it.
            return super().update_one(state, arm, context, value, past)
        m, root = roots.along(m, root, loading, shift / sd, kept)
        # A large step on a wide Gaussian is where the errors arise, so it brings the refit forward.
        strained = sd > 0.4 and (abs(shift) > 0.5 or kept < 0.6)
        if self.refits and added + 1 >= max(settled / 4 if strained else settled, 4):
            return self._refit(m, root, settled + added + 1, past)
        return m, root, np.array([settled, added + 1])

    def dynamics(self, state: State, context: Context) -> Dynamics:
        (m, d), (matrix, offset, known) = self._symbols(), self._scene(context)
        moved = pt.constant(matrix) @ d
        variance = (moved * matrix).sum(axis=1)
        moments = self._moments(pt.dot(matrix, m) + offset, variance, *map(pt.constant, _RULES[-1]))
        f, _, strength = substitute(moments, dict(zip(self._known, map(pt.constant, known))))
        moves = moved * strength / pt.sqrt(1 + strength**2 * variance[:, None])
        covariance = moves[:, :, None] * moves[:, None, :]
        return Dynamics(m, d, f, pt.zeros(matrix.shape), covariance, -covariance)
