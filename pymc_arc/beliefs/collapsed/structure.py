"""Part a model's unknowns into hyperparameters θ, and those that are Gaussian given θ.

The Gaussian ones are any processes g, and the *weights* w: Gaussian latents that enter every
likelihood through one predictor for each row,

    η = offset(θ) + design(θ) w + scale(θ) g.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pymc_arc.beliefs.protocol import Declined
from pymc_arc.graphs.program import Program, evaluate
from pymc_arc.graphs.rebuild import dependents, substitute, used, value_inputs
from pymc_arc.graphs.structure import is_linear, nonlinearity
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.new_row.trials import SHAPE_ERRORS
from pymc_arc.model.reward import ExpectedReward
from pymc_arc.model.source import Latent

_NUDGE = 1e-9  # The share by which variances are raised, so that a covariance has a factor.
# The most predictors of one row on which a reward may depend. It is averaged over them by a fixed
# number of nodes, so this is kept small.
_MOST_PARTS = 4


class LikelihoodTerm(NamedTuple):
    """The likelihood of an outcome, or of data that the model already observes."""

    name: str
    distribution: Distribution
    inputs: list[Tensor]  # The symbols of a row's inputs. The model's own data have none.
    processes: list[Tensor]  # The symbol of each process in its graphs.
    observed: np.ndarray = np.zeros(0)  # (rows,) The values, if the model observes them.
    predictor: Tensor | None = None  # The graph of η, or None if the term depends on θ alone.

    @property
    def is_normal(self) -> bool:
        """Whether the predictor is seen with Gaussian noise."""
        parts = self.distribution.parts
        if not isinstance(self.distribution.op, pm.Normal) or self.predictor is None:
            return False
        return parts[0] is self.predictor and not used(parts[1:], [self.predictor])


class Structure(NamedTuple):
    """How a model's latents are parted, and how its rows depend on the Gaussian ones."""

    hyperparameters: list[Latent]
    weights: list[Latent]
    outcomes: list[LikelihoodTerm]
    existing: list[LikelihoodTerm]  # The model's own data that depend on the Gaussian unknowns.
    reward_parts: list[Tensor]  # The predictors of which a row's expected reward is a function.


def structure_of(rewards: ExpectedReward) -> Structure:
    """Take as weights all the latents that can be, the largest first.

    Raise ``Declined`` if the model cannot be collapsed even with no weights, or if θ is discrete.
    """
    problem = rewards.problem
    held = {x.written.variable for x in problem.processes}
    latents = [x for x in problem.latents if x.name not in held]
    _require_plain_rows(rewards)
    structure = _with_weights(rewards, latents, [])
    waiting = sorted(filter(_is_gaussian, latents), key=lambda x: -x.size)
    for latent in waiting + waiting:  # A parent can follow only once its children are weights.
        if latent not in structure.weights:
            weights = [x for x in latents if x is latent or x in structure.weights]
            try:
                structure = _with_weights(rewards, latents, weights)
            except Declined:
                continue  # Then it is drawn with the hyperparameters.
    for latent in structure.hyperparameters:
        if latent.symbol.dtype != "float64":
            raise Declined(f"{latent.name!r} is discrete")
    return structure


def _require_plain_rows(rewards: ExpectedReward) -> None:
    """Decline unless the outcomes are independent scalars, and the expected reward is a graph."""
    problem = rewards.problem
    if problem.chained:
        raise Declined("one outcome depends on another")
    if problem.layout.shared_noise or any(x.rows.shape for x in problem.outcomes):
        raise Declined("an outcome is not a single number")
    if rewards.graph is None:
        raise Declined("the reward can be averaged over the outcomes only by simulation")


def _is_gaussian(latent: Latent) -> bool:
    op = latent.prior.owner.op
    if isinstance(op, pm.ZeroSumNormal):
        return not latent.constrained and all(latent.parameters[0].type.broadcastable)
    return not latent.constrained and isinstance(op, pm.Normal | pm.MvNormal)


def _with_weights(
    rewards: ExpectedReward, latents: list[Latent], weights: list[Latent]
) -> Structure:
    """Return the structure in which just these latents are weights, or raise ``Declined``."""
    problem, symbols = rewards.problem, [x.symbol for x in weights]
    others = [x for x in latents if x not in weights]
    _require_free(rewards, others, weights)
    layout, values = problem.layout, problem.values(problem.example_context)
    by_row = problem.every_arm(problem.example_context)
    processes = layout.process_symbols
    outcomes = [
        LikelihoodTerm(x.name, x.rows, layout.row_symbols, processes) for x in problem.outcomes
    ]
    outcomes = [_with_predictor(rewards, x, symbols, by_row) for x in outcomes]
    existing = [_with_predictor(rewards, x, symbols, []) for x in _existing(rewards, symbols)]
    parts = _predictors([rewards.graph], [*symbols, *processes])
    whole = dict(zip(layout.symbols, values))
    if len(parts) > _MOST_PARTS or not _is_by_row(rewards, [rewards.graph], parts, whole):
        raise Declined("the reward of a row depends on more than a few predictors of that row")
    return Structure(others, weights, outcomes, existing, parts)


def _require_free(rewards: ExpectedReward, others: list[Latent], weights: list[Latent]) -> None:
    """Decline if anything but a likelihood or a weight's mean depends on what is Gaussian."""
    problem, source = rewards.problem, rewards.problem.source
    symbols = [x.symbol for x in weights]
    held = (x.written.variable for x in problem.processes)
    gaussian = symbols + [source.symbols[x] for x in held if x not in source.observed]
    graphs = [x.prior for x in others] + source.read(source.model.potentials)
    graphs += [x.written.covariance for x in problem.processes]
    for weight in weights:
        has_mean = not isinstance(weight.prior.owner.op, pm.ZeroSumNormal)
        graphs += weight.parameters[1:] if has_mean else weight.parameters
        if has_mean and nonlinearity(weight.parameters[0], symbols):
            raise Declined(f"the mean of {weight.name!r} is not linear")
    if found := used(graphs, gaussian):
        raise Declined(f"a Potential, a kernel or another prior depends on {found[0].name!r}")


def _existing(rewards: ExpectedReward, weights: Sequence[Tensor]) -> list[LikelihoodTerm]:
    """Return a term for each observed variable that depends on the Gaussian unknowns."""
    problem, source = rewards.problem, rewards.problem.source
    terms = []
    processes = [x.symbol for x in problem.processes]
    held = [source.symbols[x.written.variable] for x in problem.processes]
    for name, values in source.observed.items():
        rv = source.distributions[name]
        if used([rv], [*weights, *held]) or source.symbols[name] in held:
            distribution = problem.layout.past_rows.get(name)
            if distribution is None and not used([rv], held):
                existing = problem.observed_distribution(name)
                distribution = existing[0] if existing else None
            if distribution is None or distribution.shape or values.ndim != 1:
                raise Declined(f"the rows of {name!r} are not single numbers that are all known")
            terms.append(LikelihoodTerm(name, distribution, [], processes, values))
    return terms


def _with_predictor(
    rewards: ExpectedReward,
    term: LikelihoodTerm,
    weights: list[Tensor],
    values: Sequence[np.ndarray],
) -> LikelihoodTerm:
    """Return a term with its predictor filled in. Decline if a row takes more than one."""
    leaves = term.distribution.leaves
    parts = _predictors(leaves, [*weights, *term.processes])
    given = dict(zip(term.inputs, values))
    if not term.inputs:
        given = {x: np.zeros(len(term.observed)) for x in term.processes}
    if parts[1:] or not _is_by_row(rewards, leaves, parts, given):
        raise Declined(f"a row of {term.name!r} depends on it through more than one predictor")
    return term._replace(predictor=parts[0] if parts else None)


def _predictors(graphs: Sequence[Tensor], symbols: Collection[Tensor]) -> list[Tensor]:
    """Return vectors that are affine in some symbols, through which the graphs depend on those.

    If a single vector will do, it is the one that is nearest to the graphs' outputs.
    """
    varying = dependents(graphs, symbols)
    affine = dict.fromkeys(symbols)
    for node in toposort(graphs, blockers=symbols):
        inputs = [x for x in value_inputs(node) if x in varying]
        if inputs and all(x in affine for x in inputs) and is_linear(node, varying):
            affine |= dict.fromkeys(node.outputs)
    vectors = [x for x in reversed(affine) if x.ndim == 1]
    for blockers in [*([x] for x in vectors), vectors]:
        if (reached := _reached(graphs, blockers, varying)) is not None:
            return reached
    raise Declined("a likelihood or the reward is no function of linear predictors")


def _reached(
    graphs: Sequence[Tensor], blockers: list[Tensor], varying: set[Tensor]
) -> list[Tensor] | None:
    """Return the blockers that a walk down some graphs meets, or None if it gets past them."""
    seen, stack, stops = set(), list(graphs), set(blockers)
    while stack:
        if (x := stack.pop()) in varying and x not in seen:
            seen.add(x)
            if x not in stops and x.owner is None:
                return None
            stack += [] if x in stops else value_inputs(x.owner)
    return [x for x in blockers if x in seen]


def _is_by_row(
    rewards: ExpectedReward,
    graphs: Sequence[Tensor],
    parts: list[Tensor],
    given: dict[Tensor, np.ndarray],
) -> bool:
    """Say whether each row of some graphs takes only its own entry of each of some vectors.

    Every third entry is changed, and the other rows must stay as they were. ``stays_in_rows`` would
    not serve: it refuses any operation that it has no rule for, and does not tell the lengths.
    """
    thetas = rewards.problem.source.example_latents([*graphs, *parts])
    symbols = [pt.dvector() for _ in parts]
    opened = substitute(graphs, dict(zip(parts, symbols)))
    values = [*thetas.values(), *given.values()]
    try:
        before = evaluate(*graphs, *parts, given=thetas | given)
        if not (count := max(map(len, before))) or not parts or min(map(len, before)) == 0:
            return True
        run = Program([*thetas, *given, *symbols], opened)
        entries = np.random.default_rng(0).uniform(0.3, 0.7, (2, len(parts), count))
        is_moved = np.arange(count) % 3 == 1
        first, second = run(*values, *entries[0]), run(*values, *np.where(is_moved, *entries[::-1]))
    except SHAPE_ERRORS:
        return False
    pairs = (np.broadcast_arrays(*x) for x in zip(first, second))
    return all(len(x) in (1, count) for x in before) and all(
        len(a) == 1 or np.array_equal(a[~is_moved], b[~is_moved], equal_nan=True) for a, b in pairs
    )


def weights_of(structure: Structure, normals: Tensor) -> dict[Tensor, Tensor]:
    """Return each weight as a graph of θ and of a vector of standard normals z.

    A Normal is mu + sigma z, an MvNormal is mu + cholesky(cov) z, and a ZeroSumNormal is sigma
    times z less its means. A mean may depend on earlier weights.
    """
    graphs: dict[Tensor, Tensor] = {}
    start = 0
    for latent in structure.weights:
        op = latent.prior.owner.op
        z = normals[start : start + latent.size].reshape(latent.shape)
        start += latent.size
        first, second, *_ = substitute(latent.parameters, graphs)
        if isinstance(op, pm.ZeroSumNormal):
            for axis in range(1, 1 + op.ndim_supp):
                z = z - z.mean(axis=-axis, keepdims=True)
            value = first.sum() * z
        elif isinstance(op, pm.MvNormal):  # A conditional's covariance is often all but singular.
            root = pt.linalg.cholesky(second * (1 + _NUDGE * np.eye(latent.shape[-1])))
            value = first + (root @ z[..., None])[..., 0]
        else:
            value = first + second * z
        graphs[latent.symbol] = pt.specify_shape(value, latent.shape) if latent.shape else value
    return graphs
