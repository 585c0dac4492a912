"""Average out the latents that each row has for itself, and that a pull does not show.

A new row draws its own, so they are noise, and the outcome's distribution is the average over them.
The first axis of every graph here has one entry for each pull, or broadcasts.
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
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.marginals import conditional_marginal
from pymc_arc.model.new_row.averaged import SCALED, Averaged, Conditional, moves_the_support

_ZERO = pt.constant(np.zeros(1))
_ONE = pt.constant(np.ones(1))
_NESTED_INTEGRALS = "it would take an integral over each of them"
_NOT_SCALAR = "a row has several numbers"


class Intractable(Exception):
    """The latents cannot be averaged out. The message is a clause that says why."""


class RowNoise:
    """Averages a row's outcomes over its latents, given the prior of each, parents first.

    The outcomes are taken in turn, as p(y₁) p(y₂ | y₁) and so on. So where two share a latent, the
    second is averaged over what the first leaves of it. That changes the object, which therefore
    serves for one call of ``averaged``.

    A Normal, LogNormal or MvNormal latent is written as a function of standard normal symbols, z.
    """

    def __init__(self, priors: Mapping[Tensor, Distribution]) -> None:
        self._z: list[Tensor] = []  # (rows,) each.
        self._in_terms_of_z: dict[Tensor, Tensor] = {}  # The graph of each Gaussian latent.
        self._others: dict[Tensor, Distribution] = {}  # The distribution of each other latent.
        self._later: list[Distribution] = []  # The outcomes whose turn has yet to come.
        for symbol, prior in priors.items():
            prior = _substituted(prior, self._in_terms_of_z)
            if isinstance(prior.op, pm.Normal | pm.LogNormal | pm.MvNormal):
                self._in_terms_of_z[symbol] = self._non_centred(prior)
            else:
                self._others[symbol] = prior

    def _non_centred(self, prior: Distribution) -> Tensor:
        """Return mu + sigma z, its exponential, or mu + chol(cov) z, for some new symbols z."""
        symbols = [pt.dvector() for _ in np.ndindex(prior.shape)]
        self._z += symbols
        z = symbols[0]
        if prior.shape:
            z = pt.stack(pt.broadcast_arrays(*symbols), axis=1).reshape((-1, *prior.shape))
        if isinstance(prior.op, pm.MvNormal):
            mu, cov = prior.parts
            return mu + (pt.linalg.cholesky(cov) * z[..., None, :]).sum(axis=-1)
        mu, sigma = prior.parts
        return pt.exp(mu + sigma * z) if isinstance(prior.op, pm.LogNormal) else mu + sigma * z

    def averaged(self, outcomes: Mapping[Tensor, Distribution]) -> list[Distribution]:
        """Return each outcome's distribution given the shared unknowns and the earlier outcomes."""
        self._later = [_substituted(x, self._in_terms_of_z) for x in outcomes.values()]
        averages = []
        for y in outcomes:
            outcome = self._later.pop(0)
            while used(outcome.leaves, [*self._z, *self._others]):
                outcome = self._average_once(outcome, y)
            # A shape may still be read from z.
            averages.append(_substituted(outcome, dict.fromkeys(self._z, _ZERO)))
        return averages

    def _average_once(self, outcome: Distribution, y: Tensor) -> Distribution:
        """Average the distribution of y over one latent, or over all of z.

        A latent can go only if no other one's prior depends on it. Closed forms come first, as
        nothing can be averaged after a quadrature.
        """
        if isinstance(outcome, Averaged):
            raise Intractable(_NESTED_INTEGRALS)
        others = used(outcome.leaves, self._others)
        priors = self._priors_behind(outcome.leaves)
        childless = [x for x in others if not used(priors, [x])]
        z = [] if others and used(priors, self._z) else used(outcome.leaves, self._z)
        if z and isinstance(outcome.op, pm.Normal | pm.LogNormal) and not outcome.shape:
            mu, sigma = outcome.parts
            if _is_affine(mu, z) and not used([sigma], z):
                return self._gaussian(outcome, y, z)
        for symbol in childless:
            if isinstance(self._others[symbol].op, pm.Bernoulli | pm.Categorical):
                return self._mixture(outcome, y, symbol)
        if childless:
            symbol = childless[-1]
            self._require_unshared([symbol])
            prior = self._others[symbol]
            return _conjugate(outcome, symbol, prior) or _by_quadrature(outcome, symbol, prior)
        self._require_unshared(z)
        return _by_quadrature(
            *_along_one_direction(outcome, z), _scalar(pm.Normal.dist(_ZERO, _ONE))
        )

    def _priors_behind(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Return the parameters of each latent in ``_others`` that is an ancestor of the graphs."""
        leaves: list[Tensor] = []
        for symbol, prior in reversed(self._others.items()):
            if used([*graphs, *leaves], [symbol]):
                leaves += prior.leaves
        return leaves

    def _is_shared(self, symbols: Sequence[Tensor]) -> bool:
        """Whether a later outcome depends on any of some latents."""
        leaves = [x for later in self._later for x in later.leaves]
        return bool(used([*leaves, *self._priors_behind(leaves)], symbols))

    def _require_unshared(self, symbols: Sequence[Tensor]) -> None:
        if self._is_shared(symbols):
            raise Intractable("several outcomes share one, and the first is not Normal in it")

    def _gaussian(self, outcome: Distribution, y: Tensor, z: list[Tensor]) -> Distribution:
        """Average over z, where y, or its logarithm, is Normal(m + a·z, s).

        The result is Normal(m, sd), with sd² = s² + a·a. Given y, z has the mean a (y - m) / sd²
        and the covariance I - a aᵀ / sd², whose root is I - a aᵀ / (sd² + s sd). So what follows is
        still written with a standard normal z, by putting in its place

            z + a ((y - m) / sd² - a·z / (sd² + s sd)).
        """
        mu, s = outcome.parts
        m, a = _intercept_and_slopes(mu, z)
        sd = pt.sqrt(s**2 + sum(a_i**2 for a_i in a))
        if self._is_shared(z):
            y = pt.log(y) if isinstance(outcome.op, pm.LogNormal) else y
            a_dot_z = sum(a_i * z_i for a_i, z_i in zip(a, z))
            move = (y - m) / sd**2 - a_dot_z / (sd**2 + s * sd)
            given_y = {z_i: z_i + a_i * move for a_i, z_i in zip(a, z)}
            self._later = [_substituted(x, given_y) for x in self._later]
            self._others = {key: _substituted(x, given_y) for key, x in self._others.items()}
        return outcome.with_leaves([m, sd])

    def _mixture(self, outcome: Distribution, y: Tensor, symbol: Tensor) -> Distribution:
        """Average over a latent category k, whose chances are w, ``(rows, categories)``.

        The result is Σ_k w_k p(y | k). Given y, the chances are in proportion to those terms.
        """
        prior = self._others[symbol]
        if prior.shape or len(outcome.shape) > outcome.ndim_supp:
            raise Intractable(_NOT_SCALAR)
        [p] = prior.parts
        is_binary = isinstance(prior.op, pm.Bernoulli)
        w = pt.stack([1 - p, p], axis=1) if is_binary else p
        components = [
            _substituted(outcome, {symbol: pt.constant(k, dtype=symbol.dtype)})
            for k in np.arange(2 if is_binary else prior.category_count())[:, None]
        ]
        if self._is_shared([symbol]):
            rest = [*self._z, *self._others.keys() - {symbol}]
            self._require_unshared(used([*outcome.leaves, p], rest))
            logs = pt.stack([x.log_density_by_row(y.astype("float64")) for x in components], axis=1)
            given_y = pt.special.softmax(pt.log(w) + logs, axis=1)
            self._others[symbol] = prior.with_leaves([given_y[:, 1] if is_binary else given_y])
        mixture = pm.Mixture.dist(w, [x.build() for x in components])
        return Distribution(mixture.owner.op, [w, *components], outcome.shape, outcome.dtype)


def _scalar(rv: Tensor) -> Distribution:
    """Take apart a random variable that has one number in each row."""
    return Distribution.read(rv, ())


def _substituted(distribution: Distribution, values: Mapping[Tensor, Tensor]) -> Distribution:
    return distribution.with_leaves(substitute(distribution.leaves, values))


def _is_affine(graph: Tensor, z: list[Tensor]) -> bool:
    return nonlinearity(graph, z) is None


def _intercept_and_slopes(graph: Tensor, z: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """Return m and a, for a graph that has been proved to be m + a·z in each row.

    They are its values at 0 and at unit vectors. ``grad`` would add up the slopes of all rows,
    wherever z is broadcast.
    """
    zeros = dict.fromkeys(z, _ZERO)
    [m] = substitute([graph], zeros)
    return m, [substitute([graph], zeros | {z_i: _ONE})[0] - m for z_i in z]


def _along_one_direction(outcome: Distribution, z: list[Tensor]) -> tuple[Distribution, Tensor]:
    """Write a distribution that depends on z only through m + a·z as one of m + |a| u.

    Return it with u, which is a single standard normal symbol.
    """
    if len(z) == 1:
        return outcome, z[0]
    varying = dependents(outcome.leaves, z)
    # The largest affine graphs are those that are a leaf, or that enter something non-linear.
    candidates = list(outcome.leaves)
    for node in toposort(outcome.leaves):
        if node.outputs[0] in varying and not _is_affine(node.outputs[0], z):
            candidates += node.inputs
    [affine, *more] = {x for x in candidates if x in varying and _is_affine(x, z)}
    if more or affine.ndim > 1:
        raise Intractable(_NESTED_INTEGRALS)
    m, a = _intercept_and_slopes(affine, z)
    u = pt.dvector()
    return _substituted(outcome, {affine: m + pt.sqrt(sum(a_i**2 for a_i in a)) * u}), u


def _conjugate(outcome: Distribution, u: Tensor, prior: Distribution) -> Distribution | None:
    """Return the average over a latent u as one of PyMC's distributions, in these three cases.

    Poisson(c u),    u ~ Gamma(shape, scale):  NegativeBinomial(shape, 1 / (1 + c scale))
    Binomial(n, u),  u ~ Beta(α, β):           BetaBinomial(α, β, n)
    Binomial(u, p),  u ~ Poisson(λ):           Poisson(λ p)
    """
    if outcome.shape or prior.shape:
        return None
    if isinstance(outcome.op, pm.Poisson) and isinstance(prior.op, pm.Gamma):
        [rate], (shape, scale) = outcome.parts, prior.parts
        if degree(rate, [u]) == 1:
            [odds] = substitute([rate], {u: scale})
            return _scalar(pm.NegativeBinomial.dist(n=shape, p=1 / (1 + odds)))
    if isinstance(outcome.op, pm.Binomial):
        n, p = outcome.parts
        if isinstance(prior.op, pm.Beta) and p is u and not used([n], [u]):
            return _scalar(pm.BetaBinomial.dist(*prior.parts, n=n))
        if isinstance(prior.op, pm.Poisson) and n is u and not used([p], [u]):
            return _scalar(pm.Poisson.dist(prior.parts[0] * p))
    return None


def _by_quadrature(outcome: Distribution, latent: Tensor, prior: Distribution) -> Distribution:
    """Return the average over a continuous latent, which must reach the leaves elementwise."""
    varying = dependents(outcome.leaves, [latent])
    nodes = [x.owner for x in varying if x is not latent]
    if outcome.shape or prior.shape or any(scalar_op(x.outputs[0]) is None for x in nodes):
        raise Intractable(_NOT_SCALAR)
    if prior.discrete or not (prior.transform_name() or isinstance(prior.op, SCALED)):
        raise Intractable(f"one is a {prior.name}")
    if moves_the_support(outcome, latent):
        raise Intractable("one sets the outcome's bounds")
    # The largest graphs that are free of the latent become the parameters of the result.
    operands = (x for node in toposort(outcome.leaves) if node in nodes for x in node.inputs)
    parameters = [x for x in dict.fromkeys([*outcome.leaves, *operands]) if x not in varying]
    if any(x.ndim != 1 for x in parameters):
        raise Intractable(_NOT_SCALAR)
    placeholders = [x.type() for x in parameters]
    given_latent = _substituted(outcome, dict(zip(parameters, placeholders)))
    return Averaged(Conditional(given_latent, latent, placeholders), [prior, *parameters])


def mean_over(reward: Tensor, priors: Mapping[Tensor, Distribution]) -> Tensor:
    """Return a reward averaged over any of a row's latents that it names, children first."""
    for symbol, prior in reversed([*priors.items()]):
        if used([reward], [symbol]):
            try:
                reward = expectation(reward, {symbol: conditional_marginal(prior, False)}, FINE)
            except NoRule:
                raise ModelError(
                    f"`reward` cannot be averaged over {symbol.name!r}, which each row draws anew. "
                    "Write it as a function of the outcome."
                ) from None
    return reward
