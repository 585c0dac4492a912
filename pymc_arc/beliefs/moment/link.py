"""Read a generalised linear model: one whose rows each depend on one predictor η.

The predictor is affine in the unknowns. The likelihood must be an exponential family, so that

    score = ∂ log p(y | η) / ∂η = gain(η) (y - mean(η)).

With rise = ∂ mean / ∂η, an outcome then has the variance rise / gain, and the Fisher information
rise × gain. All of these are graphs that are derived from the model's own log-density.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Constant, graph_inputs

from pymc_arc.beliefs.by_context import affine_columns
from pymc_arc.beliefs.moment.normal_rules import (
    NARROW_RULES,
    NARROW_VARIANCES,
    QuadratureRule,
    trapezoid,
    wide_rule,
)
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.floats import TINY
from pymc_arc.graphs.batching import vectorised
from pymc_arc.graphs.canonical import without_checks
from pymc_arc.graphs.coefficients import Coefficients
from pymc_arc.graphs.program import Program, evaluate
from pymc_arc.graphs.rebuild import dependents, scalar_op, substitute
from pymc_arc.graphs.stability import gradient, stabilise
from pymc_arc.graphs.structure import has_corners, nonlinearity
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model.density import Density
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.reward import ExpectedReward

_STEEPEST = 300.0  # The square of exp overflows a little past this.

# A log-density may be any graph, so its form is tried at numbers. These are round ones, not tuned.
_VALID_AT = (-25.0, 25.0)  # The predictors at which the parameters must be valid.
_OVERFLOW_AT = (-1e3, 1e3)  # The predictors at which the reward is tried for overflow.
_AFFINE_AT = (-3.0, 0.4, 2.5)  # The predictors at which the score must be affine in the outcome.
_MAGNITUDES = 10.0 ** np.arange(-18, 19)  # The sizes of a continuous outcome that are tried there.
_TRIED_ROWS = 1_000_000  # The most arms times magnitudes at which the score is tried.
_TRIED_ARMS = 8  # The reward is tried at so many arms.
_TRIED_MEANS = np.linspace(-12, 12, 8 * _TRIED_ARMS)  # The rules are tried at these predictors.
_TRIED_WIDE_SD = 2.5  # The wide rule is tried at this sd, just past the last narrow rule's.
_FINE_RULE = trapezoid(801, 12.0)  # The rules are held against this one.
_RULE_ERROR = 0.01  # They may have the mean reward out by this share of its sd.


class LinearDesign(NamedTuple):
    """The predictor of some rows, ``matrix @ theta + offset``, as arrays or as graphs."""

    matrix: ArrayOrTensor  # (rows, p)
    offset: ArrayOrTensor  # (rows,)
    known: list[ArrayOrTensor]  # (rows,) each. What else the likelihood and the reward depend on.

    def take(self, rows: ArrayOrTensor) -> "LinearDesign":
        return LinearDesign(self.matrix[rows], self.offset[rows], [x[rows] for x in self.known])

    def arrays(self) -> list[ArrayOrTensor]:
        return [self.matrix, self.offset, *self.known]


class ArmAverages(NamedTuple):
    """What a decision needs of each arm, averaged over its Gaussian predictor."""

    f: Tensor  # (K,) The expected reward.
    slope: Tensor  # (K,) The derivative of f in the predictor's mean.
    strength: Tensor  # (K,) The root of the precision that one outcome adds to the predictor.


def _split(graphs: Sequence[Tensor], flat: Tensor, predictors: list[Tensor]) -> list[Tensor]:
    """Walk down some graphs through elementwise operations, to their one affine term.

    That term is added to ``predictors``, if the list is empty. Return the arrays met on the way
    that do not depend on ``flat``. Raise ``Declined`` if the graphs depend on it in any other way.
    """
    varying = dependents(graphs, [flat])
    known = []
    seen, stack = set(predictors), list(graphs)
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
    """Say whether a graph is one constant for all the rows, which can stay where it is."""
    return x.type.shape == (1,) and all(isinstance(root, Constant) for root in graph_inputs([x]))


def _outcome_and_mean(rewards: ExpectedReward) -> tuple[Distribution, Tensor]:
    """Return the model's one scalar outcome and the graph of its mean, or raise ``Declined``."""
    problem = rewards.problem
    outcome, *others = problem.outcomes
    if others or outcome.rows.shape or problem.arms.shown or rewards.graph is None:
        raise Declined
    if problem.optional or outcome.rows.is_mixture:
        raise Declined
    if any(x.ndim != 1 for x in outcome.rows.leaves):
        raise Declined
    if (mean := rewards.marginal(outcome).mean) is None:
        raise Declined
    return outcome.rows, mean


class Link:
    """The model's own graphs, as functions of the vectors ``eta``, ``y`` and ``known``.

    It holds the ``log_density`` of each row, its ``score``, and its ``curvature``, which is minus
    the score's derivative. It raises ``Declined`` unless the model is a generalised linear one with
    a smooth reward.
    """

    def __init__(self, rewards: ExpectedReward, density: Density) -> None:
        self._problem = problem = rewards.problem
        layout, flat = problem.layout, density.flat
        outcome, mean = _outcome_and_mean(rewards)
        self._is_binary = isinstance(outcome.op, pm.Bernoulli)
        self._is_discrete = outcome.discrete

        # Find the predictor in the outcome's parameters. The reward and the mean must share it.
        graphs = density.of_flat([*outcome.leaves, *layout.at_rows([rewards.graph, mean])])
        predictors: list[Tensor] = []
        _split(graphs[:-2], flat, predictors)
        known = [x for x in _split(graphs, flat, predictors) if not _is_one_number(x)]
        self.affine_columns = affine_columns(problem, predictors, known)
        self._read_known = Program([flat, *layout.row_symbols], known)
        self._origin = np.zeros(density.size)

        # Put symbols in place of the predictor and of what is known.
        self.eta, self.y = pt.dvector("predictor"), pt.dvector("y")
        self.known = [pt.vector(dtype=x.dtype) for x in known]
        graphs = substitute(graphs, {predictors[0]: self.eta, **dict(zip(known, self.known))})
        values = problem.every_arm(problem.example_context)
        unit = self._unit(outcome, graphs, values)
        self._coefficients = Coefficients(predictors[0] / unit, [flat], layout.row_symbols)
        *leaves, self._reward, self._mean = substitute(graphs, {self.eta: unit * self.eta})
        if has_corners(self._reward, [self.eta]) or has_corners(self._mean, [self.eta]):
            raise Declined

        checked = outcome.with_leaves(leaves).log_density(self.y)
        [self.log_density] = stabilise([without_checks(checked)])
        self.score = self._derivative(self.log_density)
        self.curvature = -self._derivative(self.score)
        self._rise = self._derivative(self._mean)
        self._gain = self._score_by_outcome()

        self.example = self.read(values)
        tried = self.example.take(np.linspace(0, problem.arms.count - 1, _TRIED_ARMS).astype(int))
        with np.errstate(all="ignore"):
            self._require_exponential_family(checked)
            self._is_steep = self._overflows(tried.known)
            self._require_resolved(tried.known)

    def _derivative(self, graph: Tensor) -> Tensor:
        if (derivative := gradient(graph.sum(), self.eta)) is None:
            raise Declined
        return derivative

    def _unit(
        self, outcome: Distribution, graphs: list[Tensor], values: Sequence[np.ndarray]
    ) -> np.float64:
        """Return the unit in which the predictor is taken.

        Behind a link function it is a pure number. With none it has the outcome's units, and is
        then measured in sds of the noise.
        """
        *leaves, _, mean = graphs
        if self._is_discrete or self.eta not in leaves:
            return np.float64(1)
        [log_density] = stabilise([without_checks(outcome.with_leaves(leaves).log_density(self.y))])
        [curvature] = substitute([self._derivative(self._derivative(log_density))], {self.y: mean})
        given = {
            self.eta: np.zeros(len(values[0])),
            **dict(zip(self.known, self._known_at(values))),
        }
        [sds] = evaluate(abs(curvature) ** -0.5, given=given)
        usable = sds[np.isfinite(sds) & (sds > 0)]
        return np.median(usable) if len(usable) else np.float64(1)

    def _known_at(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        known = self._read_known(self._origin, *values)
        return [np.array(np.broadcast_to(x, len(values[0]))) for x in known]

    def read(self, values: Sequence[np.ndarray]) -> LinearDesign:
        """Return the design of some rows, from the values of the layout's row symbols."""
        matrix, offset = self._coefficients.affine(values, (len(values[0]),))
        return LinearDesign(matrix, offset, self._known_at(values))

    def on_grid(self, graphs: Sequence[Tensor], grid: Tensor) -> list[Tensor]:
        """Return graphs of the predictor at each row of a ``grid`` of it, as (nodes, rows)."""
        return vectorised([pt.second(self.eta, x) for x in graphs], {self.eta: grid})

    def averages(self, mean: Tensor, sd: Tensor, rule: QuadratureRule) -> ArmAverages:
        """Average over each arm's predictor, η = mean + sd ε, for a standard normal ε.

        The slope of f is E[ε reward] / sd, by Stein's identity. If one outcome removes a share s of
        the predictor's variance, it is worth a precision of s / (1 - s) / sd². Two shares are
        compared, and the larger is taken:

            linear = Cov(ε, y)² / Var(y),    local = E[1 - 1 / (1 + rise × gain × sd²)].

        The best linear estimate removes the first, so it is a lower bound. That is poor where the
        outcome's mean is skewed, and the second then serves.
        """
        grid = mean + sd * rule.nodes
        grid = pt.clip(grid, -_STEEPEST, _STEEPEST) if self._is_steep else grid
        reward, expected = self.on_grid([self._reward, self._mean], grid)
        expected = reward if self._reward is self._mean else expected
        f, average = rule.mean(reward), rule.mean(expected)
        covariance = rule.mean(rule.nodes * (expected - average))
        if self._is_binary:  # The posterior mean is linear in a 0/1 outcome, so this is exact.
            information = covariance**2 / (abs(average * (1 - average) - covariance**2) + TINY)
        else:
            rise, gain = self.on_grid([self._rise, self._gain], grid)
            noise = rule.mean(pt.switch(pt.eq(gain, 0), 0.0, rise / gain))
            total = rule.mean((expected - average) ** 2) + noise + TINY
            linear = covariance**2 / total
            local = rule.mean(1 - 1 / (1 + abs(rise * gain) * sd**2))
            share = pt.minimum(pt.maximum(linear, local), 1 - 1e-12)
            information = share / (1 - share)
        return ArmAverages(f, rule.mean(rule.nodes * (reward - f)) / sd, pt.sqrt(information) / sd)

    def _score_by_outcome(self) -> Tensor:
        """Return the gain: how much the score rises for each unit of the outcome."""
        if self._is_discrete:
            ys = (pt.full_like(self.eta, y) for y in (0.0, 1.0))
            low, high = (substitute([self.score], {self.y: y})[0] for y in ys)
            return high - low
        if (slope := gradient(self.score.sum(), self.y)) is None:
            raise Declined
        return substitute([slope], {self.y: pt.second(self.eta, self._mean)})[0]

    def _require_exponential_family(self, checked: Tensor) -> None:
        """Decline unless any predictor is valid, and the score is affine in the outcome."""
        known, ones = self.example.known, np.ones(self._problem.arms.count)
        usual = pt.ones_like(self.eta) if self._is_discrete else pt.second(self.eta, self._mean)
        at_usual = substitute(stabilise([checked]), {self.y: usual})
        value = Program([self.eta, *self.known], at_usual)
        if not all(np.isfinite(value(eta * ones, *known)[0]).all() for eta in _VALID_AT):
            raise Declined
        if not (self._is_binary or self._has_affine_score()):
            raise Declined

    def _has_affine_score(self) -> bool:
        """Say whether the score's second differences in the outcome vanish.

        A continuous outcome is tried at every order of magnitude, as its unit could be any.
        """
        run = Program([self.eta, self.y, *self.known], [self.log_density, self.score])
        count = self._problem.arms.count
        sizes = np.ones(1) if self._is_discrete else _MAGNITUDES
        arms = np.arange(count)[:: math.ceil(count * len(sizes) / _TRIED_ROWS)]
        known = [np.tile(x[arms], len(sizes)) for x in self.example.known]
        sizes = sizes.repeat(len(arms))
        for eta in _AFFINE_AT:
            by_outcome = [run(np.full(len(sizes), eta), y * sizes, *known) for y in (1, 2, 3)]
            logs, scores = (np.array(x) for x in zip(*by_outcome))
            bend = np.abs(scores[0] + scores[2] - 2 * scores[1])
            is_straight = bend <= 1e-9 * (1 + np.abs(scores).max(axis=0))
            if not (is_straight | ~np.isfinite(logs).all(axis=0)).all():
                return False
        return True

    def _overflows(self, known: list[np.ndarray]) -> bool:
        """Say whether the reward or the mean is infinite at a large predictor, as under exp."""
        run = Program([self.eta, *self.known], [self._reward, self._mean])
        etas = (np.full(_TRIED_ARMS, eta) for eta in _OVERFLOW_AT)
        return any(np.isinf(x).any() for eta in etas for x in run(eta, *known))

    def _require_resolved(self, known: list[np.ndarray]) -> None:
        """Decline a reward with sharper features than a link's, which the rules would miss."""
        mean, sd = pt.dvector(), pt.dscalar()
        any_rule = QuadratureRule(pt.dcol(), pt.dcol())

        def mean_and_sd(rule: QuadratureRule) -> list[Tensor]:
            [reward] = self.on_grid([self._reward], mean + sd * rule.nodes)
            f = rule.mean(reward)
            return [f, pt.sqrt(rule.mean((reward - f) ** 2))]

        known = [np.tile(x, len(_TRIED_MEANS) // len(x)) for x in known]
        by_rule = Program([mean, sd, *any_rule, *self.known], mean_and_sd(any_rule))
        cases = [
            (variance**0.5, by_rule(_TRIED_MEANS, variance**0.5, *rule, *known)[0])
            for variance, rule in zip(NARROW_VARIANCES, NARROW_RULES)
        ]
        given = {mean: _TRIED_MEANS, sd: _TRIED_WIDE_SD, **dict(zip(self.known, known))}
        by_wide_rule, _ = evaluate(*mean_and_sd(wide_rule(mean, sd)), given=given)
        for width, f in [*cases, (_TRIED_WIDE_SD, by_wide_rule)]:
            right, scale = by_rule(_TRIED_MEANS, width, *_FINE_RULE, *known)
            if not (np.abs(f - right) <= _RULE_ERROR * scale + 1e-12 * np.abs(right).max()).all():
                raise Declined
