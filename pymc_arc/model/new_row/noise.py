"""Variables that each row has for itself, and that a pull does not show.

A new row draws its own, so the outcome's distribution is the average over them. Every graph here
has one row for each pull.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pymc_arc.errors import ModelError
from pymc_arc.graphs.expectation import NoRule, expectation
from pymc_arc.graphs.quadrature import FINE
from pymc_arc.graphs.rebuild import dependents, scalar_op, substitute, used
from pymc_arc.graphs.structure import degree, nonlinearity
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.atoms import conditional_atom
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.new_row.averaged import SCALED, Averaged, Inner, moves_the_support

_ZERO, _ONE = pt.constant(np.zeros(1)), pt.constant(np.ones(1))


class Intractable(Exception):
    """The message says what stands in the way of the average."""


def _read(rv: Tensor, shape: tuple[int, ...] = ()) -> Distribution:
    return Distribution.read(rv, shape)


def _with(distribution: Distribution, values: Mapping[Tensor, Tensor]) -> Distribution:
    return distribution.with_leaves(substitute(distribution.leaves, values))


class RowNoise:
    """Takes the outcomes in turn. What one shows of a latent is known to those after it.

    A Gaussian latent is written as a function of standard normal symbols, ``z``.
    """

    def __init__(self, priors: Mapping[Tensor, Distribution]) -> None:
        self._z: list[Tensor] = []
        self._others: dict[Tensor, Distribution] = {}
        self._values: dict[Tensor, Tensor] = {}
        for symbol, prior in priors.items():
            prior = _with(prior, self._values)
            if isinstance(prior.op, pm.Normal | pm.LogNormal | pm.MvNormal):
                self._values[symbol] = self._standardised(prior)
            else:
                self._others[symbol] = prior

    def _standardised(self, prior: Distribution) -> Tensor:
        z = [pt.dvector() for _ in np.ndindex(prior.shape)]
        self._z += z
        mu, spread = prior.parts
        white = (
            pt.stack(pt.broadcast_arrays(*z), axis=1).reshape((-1, *prior.shape))
            if prior.shape
            else z[0]
        )
        if isinstance(prior.op, pm.MvNormal):
            return mu + (pt.linalg.cholesky(spread) * white[..., None, :]).sum(axis=-1)
        return (
            pt.exp(mu + spread * white)
            if isinstance(prior.op, pm.LogNormal)
            else mu + spread * white
        )

    def averaged(self, outcomes: Mapping[Tensor, Distribution]) -> list[Distribution]:
        """Return each outcome's distribution given the shared unknowns and the earlier outcomes."""
        self._later, found = [_with(x, self._values) for x in outcomes.values()], []
        for y in outcomes:
            own = self._later.pop(0)
            while used(own.leaves, [*self._z, *self._others]):
                own = self._without_one(own, y)
            blanks = dict.fromkeys(self._z, _ZERO)  # A shape may still be read from them.
            found.append(_with(own, blanks))
        return found

    def _without_one(self, own: Distribution, y: Tensor) -> Distribution:
        if isinstance(own, Averaged):
            raise Intractable("it would take an integral over each of them")
        others, priors = used(own.leaves, self._others), self._priors_behind(own.leaves)
        free = [x for x in others if not used(priors, [x])]
        z = [] if used(priors, self._z) and others else used(own.leaves, self._z)
        is_gaussian = isinstance(own.op, pm.Normal | pm.LogNormal) and not own.shape
        if z and is_gaussian and _is_affine(own.parts[0], z) and not used(own.parts[1:], z):
            return self._gaussian(own, y, z)
        for symbol in free:
            if isinstance(self._others[symbol].op, pm.Bernoulli | pm.Categorical):
                return self._mixture(own, y, symbol)
        self._require_unshared(free[-1:] or z)
        if free:
            prior = self._others[free[-1]]
            return _conjugate(own, free[-1], prior) or _by_quadrature(own, free[-1], prior)
        return _by_quadrature(*_along_one_direction(own, z), _read(pm.Normal.dist(_ZERO, _ONE)))

    def _priors_behind(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Return the parameters of the other latents that some graphs depend on, and so on."""
        found: list[Tensor] = []
        for symbol, prior in reversed(self._others.items()):
            found += prior.leaves if used([*graphs, *found], [symbol]) else []
        return found

    def _is_shared(self, symbols: Sequence[Tensor]) -> bool:
        leaves = [x for later in self._later for x in later.leaves]
        return bool(used([*leaves, *self._priors_behind(leaves)], symbols))

    def _require_unshared(self, symbols: Sequence[Tensor]) -> None:
        if self._is_shared(symbols):
            raise Intractable("several outcomes share one, and the first is not Normal in it")

    def _gaussian(self, own: Distribution, y: Tensor, z: list[Tensor]) -> Distribution:
        """With y = m + l·z + noise of variance s², and v = s² + l·l, what y leaves of z is
        l (y - m) / v + z - l (l·z) / (v + s √v).
        """
        m, loadings = _line(own.parts[0], z)
        s = own.parts[1]
        sd = pt.sqrt(s**2 + sum(x**2 for x in loadings))
        if self._is_shared(z):
            seen = pt.log(y) if isinstance(own.op, pm.LogNormal) else y
            along = sum(x * each for x, each in zip(loadings, z))
            move = (seen - m) / sd**2 - along / (sd**2 + s * sd)
            after = {each: each + x * move for x, each in zip(loadings, z)}
            self._later = [_with(x, after) for x in self._later]
            self._others = {symbol: _with(x, after) for symbol, x in self._others.items()}
        return own.with_leaves([m, sd])

    def _mixture(self, own: Distribution, y: Tensor, symbol: Tensor) -> Distribution:
        prior = self._others[symbol]
        if prior.shape or len(own.shape) > own.ndim_supp:
            raise Intractable("a row has several numbers")
        [p] = prior.parts
        is_pair = isinstance(prior.op, pm.Bernoulli)
        weights = pt.stack([1 - p, p], axis=1) if is_pair else p
        values = np.arange(2 if is_pair else prior.category_count())[:, None]
        each = [_with(own, {symbol: pt.constant(k, dtype=symbol.dtype)}) for k in values]
        if self._is_shared([symbol]):
            self._require_unshared(
                used([*own.leaves, p], [*self._z, *self._others.keys() - {symbol}])
            )
            logs = pt.stack([x.log_density_by_row(y.astype("float64")) for x in each], axis=1)
            after = pt.special.softmax(pt.log(weights) + logs, axis=1)
            self._others[symbol] = prior.with_leaves([after[:, 1] if is_pair else after])
        mixture = pm.Mixture.dist(weights, [x.build() for x in each])
        return Distribution(mixture.owner.op, [weights, *each], own.shape, own.dtype)


def _is_affine(graph: Tensor, z: list[Tensor]) -> bool:
    return nonlinearity(graph, z) is None


def _line(graph: Tensor, z: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """Return the intercept and the slopes of a graph that is affine in z."""
    origin = dict.fromkeys(z, _ZERO)
    [m] = substitute([graph], origin)
    return m, [substitute([graph], origin | {x: _ONE})[0] - m for x in z]


def _along_one_direction(own: Distribution, z: list[Tensor]) -> tuple[Distribution, Tensor]:
    """Write a distribution that depends on one weighted sum of z in terms of one such symbol."""
    varying = dependents(own.leaves, z)
    bent = [x for x in toposort(own.leaves) if x.outputs[0] in varying]
    bent = [x for x in bent if not _is_affine(x.outputs[0], z)]
    inputs = [*own.leaves, *(x for node in bent for x in node.inputs)]
    sums = {x for x in inputs if x in varying and _is_affine(x, z)}
    if len(z) == 1:
        return own, z[0]
    if len(sums) > 1 or (inner := sums.pop()).ndim > 1:
        raise Intractable("it would take an integral over each of them")
    (m, loadings), single = _line(inner, z), pt.dvector()
    return _with(own, {inner: m + pt.sqrt(sum(x**2 for x in loadings)) * single}), single


def _conjugate(own: Distribution, symbol: Tensor, prior: Distribution) -> Distribution | None:
    """Return the distribution in closed form, where PyMC has it."""
    first, *rest = own.parts
    if own.shape or prior.shape:
        return None
    is_scaled = isinstance(own.op, pm.Poisson) and degree(first, [symbol]) == 1
    if is_scaled and isinstance(prior.op, pm.Gamma):
        shape, scale = prior.parts
        [odds] = substitute([first], {symbol: scale})
        return _read(pm.NegativeBinomial.dist(n=shape, p=1 / (1 + odds)))
    if isinstance(own.op, pm.Binomial) and not used([first], [symbol]):
        is_beta = rest[0] is symbol and isinstance(prior.op, pm.Beta)
        return _read(pm.BetaBinomial.dist(*prior.parts, n=first)) if is_beta else None
    is_thinned = isinstance(own.op, pm.Binomial) and first is symbol and not used(rest, [symbol])
    if is_thinned and isinstance(prior.op, pm.Poisson):
        return _read(pm.Poisson.dist(prior.parts[0] * rest[0]))
    return None


def _by_quadrature(own: Distribution, symbol: Tensor, prior: Distribution) -> Distribution:
    varying = dependents(own.leaves, [symbol])
    nodes = [x.owner for x in varying if x is not symbol]
    if own.shape or prior.shape or any(scalar_op(x.outputs[0]) is None for x in nodes):
        raise Intractable("a row has several numbers")
    if prior.discrete or not (prior.transform_name() or isinstance(prior.op, SCALED)):
        raise Intractable(f"one is a {prior.name}")
    if moves_the_support(own, symbol):
        raise Intractable("one sets the outcome's bounds")
    inputs = [
        *own.leaves,
        *(x for node in toposort(own.leaves) if node in nodes for x in node.inputs),
    ]
    known = [x for x in dict.fromkeys(inputs) if x not in varying]
    if any(x.ndim != 1 for x in known):
        raise Intractable("a row has several numbers")
    placeholders = [x.type() for x in known]
    inner = Inner(_with(own, dict(zip(known, placeholders))), symbol, placeholders)
    return Averaged(inner, [prior, *known])


def mean_over(reward: Tensor, priors: Mapping[Tensor, Distribution]) -> Tensor:
    """Return a reward averaged over the latents that it names."""
    for symbol, prior in reversed([*priors.items()]):
        if used([reward], [symbol]):
            try:
                reward = expectation(reward, {symbol: conditional_atom(prior, False)}, FINE)
            except NoRule:
                raise ModelError(
                    f"`reward` cannot be averaged over {symbol.name!r}, which each row draws anew. "
                    "Write it as a function of the outcome."
                ) from None
    return reward
