"""The expected reward of each arm, and its outcomes, when the unknowns are given."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import support_point
from pymc.distributions.moments.means import mean
from pymc.distributions.truncated import TruncatedRV
from pymc.exceptions import UndefinedMomentException

from pymc_arc.errors import ModelError
from pymc_arc.graphs.expectation import Atom, Component, NoRule, expectation, normal_component
from pymc_arc.graphs.interpreter import Interpreter, batch_interpreter
from pymc_arc.graphs.quadrature import COARSE, Law
from pymc_arc.graphs.rebuild import Tensor, substitute, used
from pymc_arc.graphs.spelling import without_checks
from pymc_arc.graphs.structure import nonlinearity
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.problem import Context, Problem
from pymc_arc.model.support import bounds, transform_name

SIMULATIONS = 512
_CHUNK = 40_000  # Draws times arms in one evaluation, which a quadrature rule multiplies.


def _law(distribution: Distribution, *leaves: Tensor) -> Law:
    distribution = distribution.with_leaves(leaves)
    rv, op = distribution.build(), distribution.op
    low, high = bounds(distribution)
    base = distribution
    if isinstance(op, TruncatedRV):  # The weights are normalised, so the base density serves.
        base = distribution.parts[0]
        rv = base.build()

    def log_density(y: Tensor) -> Tensor:
        return without_checks(pm.logp(rv, y.astype(rv.dtype), warn_rvs=False))

    if isinstance(op, pm.Bernoulli | pm.Categorical):
        count = 2 if isinstance(op, pm.Bernoulli) else distribution.category_count()
        return Law(log_density, "count", 0.0, categories=count)
    centre = leaves[0] if isinstance(op, pm.TruncatedNormal) else support_point(rv)
    kind = "count" if distribution.discrete else transform_name(base)
    kind = kind if kind in ("count", "log", "logodds") else "real"
    return Law(log_density, kind, pt.clip(centre, low, high), low, high)


def _mixed(distribution: Distribution) -> list[tuple[Tensor, Distribution]]:
    """The weight and the distribution of each component of a mixture."""
    weights, *parts = distribution.parts
    if len(parts) == 1:
        [stack], axis = parts, 1 + len(distribution.shape) - distribution.ndim_supp
        parts = [
            stack.with_leaves(
                [x.take(0 if x.type.broadcastable[axis] else k, axis=axis) for x in stack.leaves],
                distribution.shape,
            )
            for k in range(stack.shape[axis - 1])
        ]
    pad = distribution.ndim_supp
    return [(pt.shape_padright(weights[..., k], pad), part) for k, part in enumerate(parts)]


def _components(distribution: Distribution) -> list[Component]:
    op, parts = distribution.op, distribution.parts
    if distribution.ndim_supp or distribution.is_custom:
        return []
    if isinstance(op, pm.DiracDelta):
        return [Component(1.0, None, parts)]
    if isinstance(op, pm.Normal | pm.LogNormal):
        return [normal_component(parts[0], parts[1], log=isinstance(op, pm.LogNormal))]
    if distribution.is_mixture:
        each = [(weight, _components(part)) for weight, part in _mixed(distribution)]
        flat = [c._replace(weight=weight * c.weight) for weight, found in each for c in found]
        return flat if all(found for _, found in each) else []
    if isinstance(op, CensoredRV):
        return [_censored(part, *parts[1:]) for part in _components(parts[0])]
    return [Component(1.0, partial(_law, distribution), distribution.leaves)]


def _censored(part: Component, low: Tensor, high: Tensor) -> Component:
    if (law := part.law) is None:
        return part._replace(parameters=[pt.clip(part.parameters[0], low, high)])
    return Component(
        part.weight,
        lambda *parameters: law(*parameters[:-2]),
        [*part.parameters, low, high],
        lambda y, *parameters: pt.clip(y, *parameters[-2:]),
    )


def _mean(distribution: Distribution) -> Tensor | None:
    """The closed-form mean, if PyMC has one."""
    op, parts = distribution.op, distribution.parts
    if distribution.is_mixture:
        terms = [(weight, _mean(part)) for weight, part in _mixed(distribution)]
        return None if any(m is None for _, m in terms) else sum(w * m for w, m in terms)
    if isinstance(op, pm.Categorical):
        return (parts[0] * pt.arange(parts[0].shape[-1])).sum(axis=-1)
    if isinstance(op, pm.Normal | pm.MvNormal | pm.Bernoulli | pm.Poisson | pm.DiracDelta):
        return parts[0]
    try:
        return mean(distribution.build())
    except NotImplementedError:
        return None


def conditional_atom(distribution: Distribution, symbol: Tensor) -> Atom:
    op, parts = distribution.op, distribution.parts
    row_variance = None
    if isinstance(op, pm.Normal) and symbol.ndim == 2:
        sd = pt.switch(pt.isinf(parts[1]), 0.0, parts[1])
        row_variance = lambda a: ((a * sd) ** 2).sum(axis=1)  # noqa: E731
    if isinstance(op, pm.MvNormal) and symbol.ndim == 2:
        row_variance = lambda a: (a[:, :, None] * parts[1] * a[:, None, :]).sum(axis=(1, 2))  # noqa: E731
    try:
        average = _mean(distribution)
    except UndefinedMomentException:
        average = pt.full_like(symbol, np.nan, dtype="float64")
    return Atom(average, _components(distribution), row_variance)


def without_outcomes(graph: Tensor, problem: Problem) -> Tensor:
    """Remove the last mentions of outcomes from an expectation: those that only read a shape."""
    count = problem.arms.count
    blanks = {x.symbol: pt.ones((count, *x.whole.shape), x.symbol.dtype) for x in problem.outcomes}
    return substitute([graph], blanks)[0]


class ExpectedReward:
    """Each arm's reward, averaged over its outcomes, as a function of the unknowns.

    ``graph`` is None where no rule applies, and then outcomes are simulated.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def graph(self) -> Tensor | None:
        problem, graph, rules = self.problem, self.problem.reward, 0
        pending = list(problem.outcomes)
        while pending:
            linear = [x for x in pending if nonlinearity(graph, [x.symbol]) is None]
            outcome = pending[-1] if problem.chained or not linear else linear[0]
            pending = [x for x in pending if x is not outcome]
            if not used([graph], [outcome.symbol]):
                continue
            rules += not any(x is outcome for x in linear)
            try:
                if rules > 1:  # Nested rules, on every draw, cost more than simulation.
                    raise NoRule
                atom = conditional_atom(outcome.whole, outcome.symbol)
                graph = expectation(graph, {outcome.symbol: atom}, COARSE)
            except NoRule:
                return None
        return without_outcomes(graph, problem)

    @cached_property
    def _evaluator(self) -> Interpreter:
        problem = self.problem
        ys = [x.symbol for x in problem.outcomes] if self.graph is None else []
        graph = problem.reward if self.graph is None else self.graph
        return batch_interpreter([*problem.symbols, *ys], problem.layout.symbols, [graph])

    @cached_property
    def _parameters(self) -> list[Interpreter]:
        symbols, earlier = self.problem.layout.symbols, list(self.problem.symbols)
        evaluators = []
        for outcome in self.problem.outcomes:
            evaluators.append(batch_interpreter(earlier, symbols, outcome.whole.leaves))
            earlier = [*earlier, outcome.symbol]
        return evaluators

    def parameters(self, k: int, given: Sequence[np.ndarray], context: Context) -> list[np.ndarray]:
        """Outcome k's parameters, (draws, arms, ...), given the unknowns and earlier outcomes."""
        lead = (len(given[0]), self.problem.arms.count)
        leaves = self._parameters[k](*given, *self.problem.values(context))
        return [np.broadcast_to(x, lead + x.shape[2:]) for x in leaves]

    def simulate(
        self, thetas: Sequence[np.ndarray], context: Context, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """One draw of every outcome, (draws, arms, ...), for each draw of the unknowns."""
        given, ys, lead = list(thetas), [], (len(thetas[0]), self.problem.arms.count)
        for k, outcome in enumerate(self.problem.outcomes):
            leaves = [x.reshape(-1, *x.shape[2:]) for x in self.parameters(k, given, context)]
            try:
                y = outcome.whole.sample(leaves, lead[0] * lead[1], rng)
            except NotImplementedError:
                raise ModelError(
                    f"The outcome {outcome.name!r} cannot be simulated. Give its CustomDist a "
                    "`dist` or a `random` function."
                ) from None
            ys.append(y.reshape(*lead, *outcome.whole.shape))
            given.append(np.nan_to_num(ys[-1]).astype(outcome.symbol.dtype))
        return ys

    def __call__(self, thetas: Sequence[np.ndarray], context: Context) -> np.ndarray:
        """The expected rewards, (draws, arms), for draws of the unknowns."""
        count, draws = self.problem.arms.count, len(thetas[0])
        repeats = SIMULATIONS if self.graph is None else 1
        step = max(1, _CHUNK * (8 if self.graph is None else 1) // (count * repeats))
        values, rewards = self.problem.values(context), np.empty((draws, count))
        rng = np.random.default_rng(0) if self.graph is None else None
        for start in range(0, draws, step):
            part = [x[start : start + step] for x in thetas]
            if rng is not None:
                part = [np.repeat(x, repeats, axis=0) for x in part]
                ys = zip(self.problem.outcomes, self.simulate(part, context, rng))
                part += [np.nan_to_num(y).astype(outcome.symbol.dtype) for outcome, y in ys]
            found = np.broadcast_to(self._evaluator(*part, *values)[0], (len(part[0]), count))
            rewards[start : start + step] = found.reshape(-1, repeats, count).mean(axis=1)
        require_finite(rewards, self.problem)
        return rewards


def require_finite(rewards: np.ndarray, problem: Problem) -> None:
    """Refuse expected rewards, with arms on the last axis, that are not all numbers."""
    if not np.isfinite(rewards).all():
        label = problem.arms.labels[np.argwhere(~np.isfinite(rewards))[0][-1]]
        raise ModelError(
            f"The expected reward of arm {label!r} is infinite or undefined. Check its inputs and "
            "the context, use a prior or an outcome with lighter tails, or bound the reward."
        )
