"""A likelihood and a reward that depend on the unknowns through one linear predictor."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Constant, graph_inputs

from pymc_arc.beliefs.by_context import affine_columns
from pymc_arc.beliefs.moment.normal_rules import NARROW, RESOLVES, Rule, trapezoid, wide_rule
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.coefficients import Coefficients
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import dependents, scalar_op, substitute
from pymc_arc.graphs.spelling import without_checks
from pymc_arc.graphs.stability import gradient, stabilise
from pymc_arc.graphs.structure import has_corners, nonlinearity
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.density import Density
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.reward import ExpectedReward

_STEEPEST = 300.0  # The square of exp overflows a little past this.
_MAGNITUDES = 10.0 ** np.arange(-18, 19)
_TRIED_ROWS = 1_000_000  # The most arms times magnitudes at which the score is tried.


class Design(NamedTuple):
    """For some rows: the predictor is ``matrix @ theta + offset``."""

    matrix: Any
    offset: Any
    known: list[Any]  # What else the likelihood and the reward depend on.

    def take(self, rows: Any) -> "Design":
        return Design(self.matrix[rows], self.offset[rows], [x[rows] for x in self.known])

    def arrays(self) -> list[Any]:
        return [self.matrix, self.offset, *self.known]


class Summary(NamedTuple):
    """By arm, for a Gaussian predictor."""

    f: Tensor
    slope: Tensor  # Of f, in the predictor's mean.
    strength: Tensor  # The root of the precision about the predictor that one outcome is worth.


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


class Link:
    """The model's own graphs, over vectors of the predictor ``z``, the outcome ``y`` and ``known``.

    Raises ``Declined`` unless the model is a generalised linear one with a smooth reward.
    """

    def __init__(self, rewards: ExpectedReward, density: Density) -> None:
        self._problem = problem = rewards.problem
        [outcome, *others], layout, flat = problem.outcomes, problem.layout, density.flat
        if others or outcome.rows.shape or problem.arms.shown or rewards.graph is None:
            raise Declined
        if (
            problem.optional
            or outcome.rows.is_mixture
            or any(x.ndim != 1 for x in outcome.rows.leaves)
        ):
            raise Declined
        if (mean := rewards.atom(outcome).mean) is None:
            raise Declined
        graphs = density.of_flat([*outcome.rows.leaves, *layout.at_rows([rewards.graph, mean])])
        predictors: list[Tensor] = []
        _split(graphs[:-2], flat, predictors)
        known = [x for x in _split(graphs, flat, predictors) if not _is_one_number(x)]
        self.affine_columns = affine_columns(problem, predictors, known)
        self._read_known = Program([flat, *layout.row_symbols], known)
        self._origin = np.zeros(density.size)
        self.z, self.y = pt.dvector("predictor"), pt.dvector("y")
        self.known = [pt.vector(dtype=x.dtype) for x in known]
        self._binary = isinstance(outcome.rows.op, pm.Bernoulli)
        self._discrete = outcome.rows.discrete
        symbols = {predictors[0]: self.z, **dict(zip(known, self.known))}
        graphs, values = substitute(graphs, symbols), problem.every_arm(problem.example_context)
        unit = self._unit(outcome.rows, graphs, values)
        self._coefficients = Coefficients(predictors[0] / unit, [flat], layout.row_symbols)
        *leaves, self._reward, self._mean = substitute(graphs, {self.z: unit * self.z})
        if has_corners(self._reward, [self.z]) or has_corners(self._mean, [self.z]):
            raise Declined
        checked = outcome.rows.with_leaves(leaves).log_density(self.y)
        [self.log_density] = stabilise([without_checks(checked)])
        self.score = self._derivative(self.log_density)
        self.curvature, self._rise = -self._derivative(self.score), self._derivative(self._mean)
        self._gain = self._score_by_outcome()
        self.example = self.read(values)
        sample = self.example.take(np.linspace(0, problem.arms.count - 1, 8).astype(int)).known
        with np.errstate(all="ignore"):
            self._require_exponential_family(checked)
            self._steep = self._overflows(sample)
            self._require_resolved(sample)

    def _derivative(self, graph: Tensor) -> Tensor:
        if (found := gradient(graph.sum(), self.z)) is None:
            raise Declined
        return found

    def _unit(
        self, outcome: Distribution, graphs: list[Tensor], values: Sequence[np.ndarray]
    ) -> np.float64:
        """Return the unit in which the predictor is taken. Behind a link it is a pure number. With
        none it has the outcome's units, and is then measured in sds of the noise.
        """
        *leaves, _, mean = graphs
        if self._discrete or self.z not in leaves:
            return np.float64(1)
        [log_density] = stabilise([without_checks(outcome.with_leaves(leaves).log_density(self.y))])
        [curvature] = substitute([self._derivative(self._derivative(log_density))], {self.y: mean})
        run = Program([self.z, *self.known], [abs(curvature) ** -0.5])
        [sds] = run(np.zeros(len(values[0])), *self._known_at(values))
        usable = sds[np.isfinite(sds) & (sds > 0)]
        return np.median(usable) if len(usable) else np.float64(1)

    def _known_at(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        known = self._read_known(self._origin, *values)
        return [np.array(np.broadcast_to(x, len(values[0]))) for x in known]

    def read(self, values: Sequence[np.ndarray]) -> Design:
        """Return the design at some values of the rows-level symbols."""
        return Design(*self._coefficients.affine(values, (len(values[0]),)), self._known_at(values))

    def on_grid(self, graphs: Sequence[Tensor], grid: Tensor) -> list[Tensor]:
        """Graphs at many values of the predictor, on a new first axis."""
        return vectorised([pt.second(self.z, x) for x in graphs], {self.z: grid})

    def summary(self, mean: Tensor, sd: Tensor, rule: Rule) -> Summary:
        grid = mean + sd * rule.nodes
        grid = pt.clip(grid, -_STEEPEST, _STEEPEST) if self._steep else grid
        reward, expected = self.on_grid([self._reward, self._mean], grid)
        expected = reward if self._reward is self._mean else expected
        f, average = rule.mean(reward), rule.mean(expected)
        moved = rule.mean(rule.nodes * (expected - average))
        if self._binary:  # The posterior mean is linear in a 0/1 outcome, so this is exact.
            information = moved**2 / (abs(average * (1 - average) - moved**2) + 1e-300)
        else:
            rise, gain = self.on_grid([self._rise, self._gain], grid)
            noise = rule.mean(pt.switch(pt.eq(gain, 0), 0.0, rise / gain))
            total = rule.mean((expected - average) ** 2) + noise + 1e-300
            # The share of the variance that the outcome removes is at least what a linear
            # estimate removes. That is poor when the mean is skewed; then the local share serves.
            local = rule.mean(1 - 1 / (1 + abs(rise * gain) * sd**2))
            share = pt.minimum(pt.maximum(moved**2 / total, local), 1 - 1e-12)
            information = share / (1 - share)
        return Summary(f, rule.mean(rule.nodes * (reward - f)) / sd, pt.sqrt(information) / sd)

    def _score_by_outcome(self) -> Tensor:
        """How much the score rises for each unit of the outcome."""
        if self._discrete:
            ys = (pt.full_like(self.z, y) for y in (0.0, 1.0))
            low, high = (substitute([self.score], {self.y: y})[0] for y in ys)
            return high - low
        if (slope := gradient(self.score.sum(), self.y)) is None:
            raise Declined
        return substitute([slope], {self.y: pt.second(self.z, self._mean)})[0]

    def _require_exponential_family(self, checked: Tensor) -> None:
        """The parameters must be valid for any predictor, and the score affine in the outcome."""
        known, ones = self.example.known, np.ones(self._problem.arms.count)
        usual = pt.ones_like(self.z) if self._discrete else pt.second(self.z, self._mean)
        at_usual = substitute(stabilise([checked]), {self.y: usual})
        value = Program([self.z, *self.known], at_usual)
        if not all(np.isfinite(value(z * ones, *known)[0]).all() for z in (-25.0, 25.0)):
            raise Declined
        if not (self._binary or self._has_affine_score()):
            raise Declined

    def _has_affine_score(self) -> bool:
        """A continuous outcome is tried at every order of magnitude, as its unit could be any."""
        run = Program([self.z, self.y, *self.known], [self.log_density, self.score])
        count, sizes = self._problem.arms.count, np.ones(1) if self._discrete else _MAGNITUDES
        arms = np.arange(count)[:: -(-count * len(sizes) // _TRIED_ROWS)]
        known = [np.tile(x[arms], len(sizes)) for x in self.example.known]
        sizes = sizes.repeat(len(arms))
        for z in (-3.0, 0.4, 2.5):
            found = [run(np.full(len(sizes), z), y * sizes, *known) for y in (1, 2, 3)]
            logs, scores = (np.array(x) for x in zip(*found))
            bend = np.abs(scores[0] + scores[2] - 2 * scores[1])
            is_straight = bend <= 1e-9 * (1 + np.abs(scores).max(axis=0))
            if not (is_straight | ~np.isfinite(logs).all(axis=0)).all():
                return False
        return True

    def _overflows(self, known: list[np.ndarray]) -> bool:
        run = Program([self.z, *self.known], [self._reward, self._mean])
        return any(np.isinf(x).any() for z in (-1e3, 1e3) for x in run(np.full(8, z), *known))

    def _require_resolved(self, known: list[np.ndarray]) -> None:
        """The rules are made for links. A reward with sharper features needs the general route."""
        mean, sd, rule = pt.dvector(), pt.dscalar(), Rule(pt.dcol(), pt.dcol())

        def moments(rule: Rule) -> list[Tensor]:
            [reward] = self.on_grid([self._reward], mean + sd * rule.nodes)
            return [f := rule.mean(reward), pt.sqrt(rule.mean((reward - f) ** 2))]

        means = np.linspace(-12, 12, 64)
        known = [np.tile(x, len(means) // len(x)) for x in known]
        narrow = Program([mean, sd, *rule, *self.known], moments(rule))
        wide = Program([mean, sd, *self.known], moments(wide_rule(mean, sd)))
        cases = [(x**0.5, narrow(means, x**0.5, *r, *known)[0]) for x, r in zip(RESOLVES, NARROW)]
        for spread, found in [*cases, (2.5, wide(means, 2.5, *known)[0])]:
            right, scale = narrow(means, spread, *trapezoid(801, 12.0), *known)
            if not (np.abs(found - right) <= 0.01 * scale + 1e-12 * np.abs(right).max()).all():
                raise Declined
