"""The exact posterior of a model that is a product of conjugate blocks."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from pymc_arc.beliefs.by_context import ByContext, affine_columns
from pymc_arc.beliefs.cloud import Cloud, uniform_nodes
from pymc_arc.beliefs.conjugate.block import TermValues
from pymc_arc.beliefs.conjugate.gaussian import Regression, decorrelated
from pymc_arc.beliefs.conjugate.product import Designs, Product
from pymc_arc.beliefs.conjugate.recognise import existing_terms, outcome_terms, recognise
from pymc_arc.beliefs.conjugate.spread import BlockSpread
from pymc_arc.beliefs.coordinates import Coordinates
from pymc_arc.beliefs.drift import DIFFUSIONS
from pymc_arc.beliefs.factors import Estimates, Factored, Factors
from pymc_arc.beliefs.protocol import (
    Belief,
    Fit,
    MustRelearn,
    Past,
    ShortPast,
    Spread,
    State,
    finite_with_shapes,
)
from pymc_arc.beliefs.reward_dynamics import Coupled
from pymc_arc.beliefs.summaries import Summaries
from pymc_arc.beliefs.widening import PerRun, Widening
from pymc_arc.errors import ModelError
from pymc_arc.floats import TINY
from pymc_arc.graphs.kernel import Kernel
from pymc_arc.graphs.program import CHEAP, DEAR, Program
from pymc_arc.graphs.symbols import flattened, take
from pymc_arc.memo import Memo, original, shared_property
from pymc_arc.model.observations import Action, Context, Contexts, Rows, RunContexts, as_stack
from pymc_arc.model.reward import ExpectedReward

_ROWS_AT_ONCE = 20_000  # The rows whose designs are read together. A round number, to bound memory.
# How many draws judge a guardrail. Even if they were independent, a chance of 5% would have an sd
# of 0.007.
_SPREAD = 1024
_NODES = 2048  # How many draws estimate an f with no closed form. It trades time against error.
_ALL_FORGOTTEN = 1e-24  # If forgetting keeps a smaller power than this, the state is the start.
_SAME_STATE = 1e-12  # States whose relative difference is less than this differ only by rounding.

ConjugateT = TypeVar("ConjugateT", bound="Conjugate")


class ExactSummaries(Summaries[ConjugateT, State]):
    """Reports from independent draws of an exact posterior, with f itself as the means."""

    def reported_draws(self, state: State, context: Context, past: Past) -> Spread:
        rng = np.random.default_rng(0)
        draws = [x.sample(part, self._count, rng) for x, part in self.belief.product.parts(state)]
        return self.belief.latents(draws), None

    def reported_means(self, state: State, context: Context, of_draws: np.ndarray) -> np.ndarray:
        return self.belief.dynamics(state, as_stack(context)).present().mean

    def means(self, state: State, context: Context, past: Past) -> np.ndarray:
        return self.reported_means(state, context, np.empty(0))

    def reward_draws(
        self, state: State, context: Context | RunContexts, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        draws = super().reward_draws(state, context, count, rng)
        return draws.reshape(count, *self.belief.product.runs(state), -1)


class Conjugate(Belief[State]):
    """An exact posterior, with f and the dynamics estimated from evenly spread draws of it.

    That serves any reward. ``ClosedForm`` is the same posterior where f has a formula or a rule.
    """

    method = "conjugate"

    def __init__(self, rewards: ExpectedReward, drift: str | None) -> None:
        super().__init__(rewards)
        self.terms = outcome_terms(self.problem)
        self.existing = existing_terms(self.problem)
        self.product = Product(recognise(self.problem, [*self.terms, *self.existing], drift))
        self._read_arms()
        # The graphs of ``CoupledView``. They are kept here so that copies at other arms share them.
        self.coupled_graphs: dict[tuple[bool, bool], Factors] = {}
        self.drift = drift
        self.coordinates = Coordinates(self)
        self.summaries = ExactSummaries(self)

    def _read_arms(self) -> None:
        """Read the designs at an example context, and empty the caches that depend on the arms."""
        self._designs = Memo(64)  # By context.
        self._clouds = Memo(2)  # By state.
        self._example = self._read(self.problem.example_context)
        self._example_inputs = flattened(self._example.values())

    def _renew(self) -> None:
        self._read_arms()
        if not self.coordinates.is_exact:
            self.estimates = original(self).estimates.by(self._estimate)

    def explain(self) -> str:
        lines = []
        for block in self.product.blocks:
            names = ", ".join(repr(x.name) for x in block.latents)
            terms = dict.fromkeys(f"{t.name!r} ({t.distribution.name})" for t in block.terms)
            seen = ", ".join(terms) or "nothing"
            lines.append(f"{block.description} posterior for {names}, seen through {seen}.")
        if not self.coordinates.is_exact:
            lines.append("The reward has no closed form, so f is an average over exact draws.")
        return "\n".join(lines)

    def _read(self, context: Context) -> Designs:
        count = self.problem.arms.count
        values = self.problem.every_arm(context)
        return self.product.read(self.terms, values, count)

    def designs(self, context: Context) -> Designs:
        """Return the design of each outcome, with one row for each arm."""
        return self._designs.get(context, lambda: self._read(context)) if context else self._example

    @shared_property
    def affine_columns(self) -> np.ndarray:
        """Flags for the columns of a context in which the designs and the rewards are affine."""
        linear = all(x.gaussian and x.dense for x in self.product.blocks)
        if not linear or self.rewards.graph is None:
            return np.zeros(self.problem.context_width, bool)
        terms = [x for x in self.terms if x in self.product.owner]
        means, noises = ([x.parts[k] for x in terms] for k in (0, 1))
        return affine_columns(self.problem, [*means, self.rewards.graph], noises)

    @cached_property
    def _design_inputs(self) -> ByContext:
        """The designs at any context, as the list of arrays that an update's graph takes."""
        return ByContext(self._read_inputs, self.affine_columns)

    def _read_inputs(self, context: Context) -> list[np.ndarray]:
        return flattened(self.designs(context).values())

    def start(self, seed: int, fit: Fit) -> State:
        state = self.product.prior
        for term, y in self.existing.items():
            if designs := self.product.read([term], [], len(y)):
                seen = TermValues(np.arange(len(y)), y, np.ones(len(y)))
                run = Program(*self.product.batch(designs))
                state = tuple(run(*state, *seen, *flattened(designs.values())))
        return state

    @cached_property
    def _one_pull(self) -> Kernel:
        graph = self.product.one_pull(self._example, bool(self.problem.arms.shown))
        return Kernel(graph, self.compiler.mode)

    @cached_property
    def _batch(self) -> Program:
        return Program(*self.product.batch(self._example), self.compiler.mode, self._price)

    @cached_property
    def _retraction(self) -> Program:
        """The program that takes rows out. It is never compiled, as no round waits for it."""
        return Program(*self.product.batch(self._example, retracts=True), False)

    @cached_property
    def _forgetting(self) -> Kernel:
        return Kernel(self.product.forgetting(), self.compiler.mode, self._price)

    @property
    def _price(self) -> int:
        """The cost of compiling a batch or forgetting. A factorisation is slow to compile."""
        return DEAR if any(block.dense for block in self.product.blocks) else CHEAP

    def observe(
        self, state: State, arm: Action, context: Context, value: float, past: Past
    ) -> State:
        if type(arm) is tuple:  # It is a row of inputs, so it gets a design of one row.
            inputs = self.problem.values_at(Rows.of_one(arm, context, value))
            design = flattened(self.product.read(self.terms, inputs, 1).values())
            arm = 0
        else:
            design = self._design_inputs.at(context) if context else self._example_inputs
        return tuple(self._one_pull(*state, arm, value, 1.0, *design))

    def condition(self, state: State, rows: Rows, past: Past) -> State:
        return self._after(self._batch, state, rows)

    def amend(
        self, state: State, arm: int, context: Context, new: float | None, old: float
    ) -> State:
        design = self._design_inputs.at(context) if context else self._example_inputs
        if new is not None:
            state = tuple(self._one_pull(*state, arm, new, 1.0, *design))
        return self._if_precise(state, tuple(self._one_pull(*state, arm, old, -1.0, *design)))

    def revise(self, state: State, new: Rows, old: Rows) -> State:
        both = self._after(self._batch, state, new)
        return self._if_precise(
            both, self._after(self._retraction, both, old._replace(weight=-old.weight))
        )

    def _if_precise(self, before: State, after: State) -> State:
        """Return a state from which data were taken out, unless too many digits were lost."""
        for (block, old), (_, new) in zip(self.product.parts(before), self.product.parts(after)):
            if not block.is_precise(old, new):
                raise MustRelearn
        return after

    def require_learnable(self, rows: Rows) -> None:
        for _ in self._designed(rows):  # Reading a design is what checks it.
            pass

    def _after(self, step: Program, state: State, rows: Rows) -> State:
        """Return the state after a batch's program has run on all the rows."""
        for part, designs, row in self._designed(rows):
            state = tuple(step(*state, *self._seen(part, designs, row)))
        return state

    def _designed(self, rows: Rows) -> Iterator[tuple[Rows, Designs, np.ndarray]]:
        """Yield the rows in parts, each with its designs and each row's place in those."""
        if not len(rows.arm):
            return
        if rows.inputs is None and (rows.context == rows.context[:1]).all():
            designs, row = self.designs(rows.first_context), rows.arm
            if len(row) < self.problem.arms.count:
                designs, row = {t: take(x, row) for t, x in designs.items()}, np.arange(len(row))
            yield rows, designs, row
            return
        # Rows that share their noise must stay together.
        step = len(rows.arm) if self.problem.layout.shared_noise else _ROWS_AT_ONCE
        for start in range(0, len(rows.arm), step):
            part = rows.take(slice(start, start + step))
            values, count = self.problem.values_at(part), len(part.arm)
            yield part, self.product.read(self.terms, values, count), np.arange(count)

    def _seen(self, rows: Rows, designs: Designs, row: np.ndarray) -> list[np.ndarray]:
        """Return what a batch's graph takes after the state."""
        values = dict(zip(self.terms, rows.values))
        shown = dict(zip(self.terms, self.problem.shown(rows)))
        designs, seen = dict(designs), {}
        for term, design in designs.items():
            seen[term] = TermValues(row, values[term], rows.weight)
            if term.name in self.problem.optional:  # Any valid value serves, at no weight.
                y = np.where(shown[term], values[term].T, 1.0).T
                seen[term] = TermValues(row, y, rows.weight * shown[term])
            if term.shared_noise is not None:
                assert isinstance(design, Regression)
                designs[term], seen[term] = decorrelated(
                    term, design, seen[term], rows.arm, rows.pull
                )
        return flattened([*seen.values(), *designs.values()])

    def rehearse(self, state: State, pull: Rows, forgets: bool) -> None:
        if [x.shape for x in pull.values] == [(1,)] and not self.problem.arms.shown:
            self.observe(state, 0, pull.first_context, pull.values[0].item(), lambda: pull)
        else:
            self.condition(state, pull, lambda: pull)
        if forgets:
            self.forget(state, state, 0.5, lambda: pull)

    def forget(self, state: State, start: State, keep: float, past: Past) -> State:
        anchors = self.derived.about(start, lambda: flattened(self.product.anchors(start)))
        if keep < _ALL_FORGOTTEN:
            return tuple(np.broadcast_to(x, now.shape).copy() for x, now in zip(start, state))
        return tuple(self._forgetting(*state, *anchors, keep))

    def diffuse(self, state: State, transition: np.ndarray, noise: np.ndarray) -> State:
        [(block, part)] = self.product.parts(state)
        return tuple(block.diffuse(part, transition, noise))

    def widening(self, state: State) -> Widening:
        parts = [block.widening(part) for block, part in self.product.parts(state)]

        def widened(power: PerRun) -> State | None:
            """Return the wider state, or None if it is no different, as for a uniform prior."""
            wider = tuple(flattened(x.state(power) or () for x in parts if x.state))
            same = (np.abs(a - b) <= _SAME_STATE * np.abs(b) for a, b in zip(wider, state))
            return None if all(x.all() for x in same) else wider

        return Widening(lambda power: sum(x.evidence(power) for x in parts), widened)

    def adopt(self, other: Belief, state: State) -> State:
        """New arms may tie together parameters that were independent, and then d is a matrix."""
        assert isinstance(other, Conjugate)
        fields: list[np.ndarray] = []
        for block, (old, part) in zip(self.product.blocks, other.product.parts(state)):
            if block.dense and not old.dense and not block.gaussian:
                raise ModelError(
                    "The new arms change the posterior's family; declare them at first."
                )
            if block.dense and not old.dense:
                m, d = part
                fields += [m.ravel(), np.diag(np.sqrt(d.ravel()))]
            else:
                fields += part
        return tuple(fields)

    def state_from(self, arrays: Sequence[np.ndarray]) -> State | None:
        fits = finite_with_shapes(arrays, [x.shape for x in self.product.prior])
        valid = fits and all(block.is_valid(part) for block, part in self.product.parts(arrays))
        return tuple(arrays) if valid else None

    def latents(self, by_block: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return draws of each latent, from draws of each block's parameters."""
        draws: dict[str, np.ndarray] = {}
        for block, m in zip(self.product.blocks, by_block):
            values = block.values(m.reshape(-1, block.size))
            draws.update(zip((x.name for x in block.latents), values))
        return self.problem.arrange(draws)

    def _invert(self, state: State, uniform: np.ndarray) -> list[np.ndarray]:
        """Return draws of each latent, from uniform numbers, (draws, ..., size)."""
        each = zip(self.product.parts(state), self.product.by_block(uniform))
        return self.latents([block.invert(part, levels) for (block, part), levels in each])

    @shared_property
    def _spreads(self) -> list[BlockSpread]:
        parts = self.product.by_block(uniform_nodes(_SPREAD, self.product.size))
        return [*map(BlockSpread, self.product.blocks, parts)]

    def spread(self, state: State, context: Context, past: ShortPast) -> Spread:
        each = zip(self._spreads, self.product.parts(state))
        return self.latents([spread(part) for spread, (_, part) in each]), None

    def draw(self, state: State, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        uniform = rng.random((count, *self.product.runs(state), self.product.size))
        return self._invert(state, np.maximum(uniform, TINY))

    @shared_property
    def _nodes(self) -> np.ndarray:
        return uniform_nodes(_NODES, self.product.size)

    @property
    def _size(self) -> int:
        """How many columns a pull's information has."""
        return self.product.size if self.coordinates.is_exact else self.density.size

    @cached_property
    def estimates(self) -> Estimates[State]:
        return Estimates(self.rewards, self._estimate, self._size)

    def factors(self, state: State, contexts: Contexts, power: float = 1.0) -> Factored:
        return self.estimates(state, contexts, power)

    def _estimate(self, state: State, contexts: Contexts, power: float) -> Coupled:
        """Estimate the factors from evenly spread draws. A wider prior is a state of its own."""

        def make() -> Cloud:
            points = self.density.unconstrain(self._invert(state, self._nodes))
            return Cloud(self.density, self.rewards, points)

        cloud = self._clouds.get(b"".join(x.tobytes() for x in state), make)
        return cloud.evenly.dynamics(contexts, None, 1.0, self.drift in DIFFUSIONS)
