"""The exact posterior of a model that is a product of conjugate blocks."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_arc import limits
from pymc_arc.beliefs import roots
from pymc_arc.beliefs.cloud import Cloud, reward_coordinates, reward_dynamics, uniform_nodes
from pymc_arc.beliefs.conjugate.block import Block, Design, Observations, Term
from pymc_arc.beliefs.conjugate.grouped import Grouped
from pymc_arc.beliefs.conjugate.predictive import PredictiveReward
from pymc_arc.beliefs.conjugate.recognise import existing_terms, outcome_terms, recognise
from pymc_arc.beliefs.outlook import Coupled, Outlook, Separate, join_evidence
from pymc_arc.beliefs.protocol import (
    Belief,
    Declined,
    Description,
    Dynamics,
    Memo,
    Past,
    State,
    finite_with_shapes,
)
from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import Tensor
from pymc_arc.model.density import Density
from pymc_arc.model.problem import Context, Problem, Rows

_ROWS_AT_ONCE = 20_000


class Conjugate(Belief):
    """The state is the blocks' states, one after another.

    Where the reward has no closed form and no one-dimensional rule, the posterior stays exact,
    and f and the dynamics are estimated from evenly spread draws of it.
    """

    method = "conjugate"

    def __init__(self, problem: Problem, drift: str | None = None) -> None:
        super().__init__(problem)
        self.drifts = drift is not None
        self.terms, self._existing = outcome_terms(problem), existing_terms(problem)
        self.blocks = recognise(problem, [*self.terms, *self._existing], drift)
        self._owner = {term: block for block in self.blocks for term in block.terms}
        self._designs = Memo(64)
        self._clouds = Memo(2)
        example = self.designs(problem.example_context)
        self.predictive = PredictiveReward(problem, self.blocks, self.terms, example)
        self.global_dynamics = self.predictive.graph is not None
        self.first_order_cancels = (
            not self.global_dynamics
            or self.predictive.affine
            or all(x.gaussian for x in self.blocks)
        )
        if problem.layout.crosswise and not self.global_dynamics:
            raise ModelError(
                "With noise shared between arms, the reward must use one arm's outcome."
            )

    def explain(self) -> str:
        lines = []
        for block in self.blocks:
            names = ", ".join(repr(x.name) for x in block.latents)
            terms = dict.fromkeys(f"{t.name!r} ({t.distribution.name})" for t in block.terms)
            seen = ", ".join(terms) or "nothing"
            lines.append(f"{block.description} posterior for {names}, seen through {seen}.")
        if not self.global_dynamics:
            lines.append("The reward has no closed form, so f is an average over exact draws.")
        return "\n".join(lines)

    def parts(self, state: State) -> Iterator[tuple[Any, State]]:
        start = 0
        for block in self.blocks:
            yield block, state[start : start + len(block.prior)]
            start += len(block.prior)

    def _design(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Design:
        block = self._owner[term]
        try:
            design = block.design(term, values, rows)
        except Declined as reason:
            raise ValueError(f"At this context {reason}; use method='sampling'.") from None
        if isinstance(block, Grouped):
            valid = (design[1] >= 0).all() and np.isfinite(design[1]).all()
            valid = valid and not any(np.isnan(x).any() for x in design[2:])
        else:
            valid = np.isfinite(design[0]).all() and np.isfinite(design[1]).all()
        if not valid:
            raise ModelError(
                f"{term.name!r} has an invalid parameter for some arm or context: its mean must be "
                "finite, its noise positive, and its exposure or number of trials not negative."
            )
        return design

    def designs(self, context: Context) -> dict[Term, Design]:
        """The design of each outcome, with one row per arm."""

        def read() -> dict[Term, Design]:
            count = self.problem.arms.count
            values = self.problem.row_values(np.arange(count), context)
            return {t: self._design(t, values, count) for t in self.terms if t in self._owner}

        return self._designs.get(context, read)

    def _own(self, block: Block, context: Context) -> dict[Term, Design]:
        return {t: x for t, x in self.designs(context).items() if self._owner[t] is block}

    def _absorb(self, state: State, term: Term, seen: Observations) -> State:
        owner = self._owner[term]
        parts = [b.absorb(x, term, seen) if b is owner else x for b, x in self.parts(state)]
        return tuple(array for part in parts for array in part)

    def start(self, seed: int, idata: Any) -> State:
        state = tuple(array for block in self.blocks for array in block.prior)
        for term, y in self._existing.items():
            if term in self._owner:
                every = np.arange(len(y))
                seen = Observations(
                    self._design(term, [], len(y)), every, y, np.ones(len(y)), every, every
                )
                state = self._absorb(state, term, seen)
        return state

    def update(self, state: State, rows: Rows, past: Past) -> State:
        if (rows.context == rows.context[:1]).all():
            return self._update(
                state, rows, self.designs(tuple(rows.context[0].tolist())), rows.arm
            )
        step = len(rows.arm) if self.problem.layout.crosswise else _ROWS_AT_ONCE
        for start in range(0, len(rows.arm), step):
            part = rows.take(slice(start, start + step))
            values, count = self.problem.row_values(part.arm, part.context), len(part.arm)
            designs = {t: self._design(t, values, count) for t in self.terms if t in self._owner}
            state = self._update(state, part, designs, np.arange(count))
        return state

    def _update(
        self, state: State, rows: Rows, designs: dict[Term, Design], take: np.ndarray
    ) -> State:
        for term, y in zip(self.terms, rows.values):
            if term in designs:
                seen = Observations(designs[term], take, y, rows.weight, rows.arm, rows.pull)
                state = self._absorb(state, term, seen)
        return state

    def forget(self, state: State, start: State, keep: float, past: Past) -> State:
        pairs = zip(self.parts(state), self.parts(start))
        return tuple(x for (block, now), (_, then) in pairs for x in block.forget(now, then, keep))

    def diffuse(self, state: State, transition: np.ndarray, noise: np.ndarray) -> State:
        m, d = state
        if isinstance(self.blocks[0], Grouped):
            d = np.maximum(transition[:, None] ** 2 * d + noise[:, None], 1e-300)
            return transition[:, None] * m, d
        return roots.diffuse(m, d, transition, noise)

    def adopt(self, other: Belief, state: State) -> State:
        """New arms may tie together parameters that were independent, and then d is a matrix."""
        assert isinstance(other, Conjugate)
        parts: list[np.ndarray] = []
        for block, (old, part) in zip(self.blocks, other.parts(state)):
            tied = isinstance(old, Grouped) and not isinstance(block, Grouped)
            if tied and not block.gaussian:
                raise ModelError(
                    "The new arms change the posterior's family; declare them at first."
                )
            parts += [part[0][:, 0], np.diag(np.sqrt(part[1][:, 0]))] if tied else part
        return tuple(parts)

    def fits(self, state: State) -> bool:
        if not finite_with_shapes(state, [x.shape for block in self.blocks for x in block.prior]):
            return False
        with np.errstate(all="ignore"):
            grouped = [
                (block, part) for block, part in self.parts(state) if isinstance(block, Grouped)
            ]
            return all((x[1] > 0).all() and np.isfinite(b.spread(*x)).all() for b, x in grouped)

    def _joined(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        pairs = [block.coordinates(part) for block, part in self.parts(state)]
        if len(pairs) == 1:
            return pairs[0]
        return np.concatenate([m for m, _ in pairs]), np.concatenate([d.ravel() for _, d in pairs])

    def coordinates(self, state: State, context: Context) -> tuple[np.ndarray, np.ndarray]:
        if not self.global_dynamics:
            return reward_coordinates(self.outlooks(state, [context], 1)[0])
        return self._joined(state)

    def norm(self, state: State, context: Context) -> np.ndarray:
        if not self.global_dynamics:
            return super().norm(state, context)
        norms = []
        for block, part in self.parts(state):
            d = block.coordinates(part)[1]
            norms.append(
                d.max(axis=-1) if isinstance(block, Grouped) else np.linalg.eigvalsh(d)[..., -1]
            )
        return np.max(norms, axis=0)

    def _loadings(
        self, state: State, context: Context, seeds: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """f, and for each block the loadings of the combinations ``seeds @ f``."""
        f, slopes = self.predictive(*self._joined(state), self.designs(context), context, seeds)
        parts = np.split(slopes, self.predictive.ends[:-1], axis=1)
        return f, [block.loadings(x, part) for (block, x), part in zip(self.parts(state), parts)]

    def outlook(self, state: State, context: Context) -> Outlook:
        grouped = all(isinstance(block, Grouped) for block in self.blocks)
        if grouped and self.global_dynamics and not context:  # noqa: SIM102
            if (found := self._separate(state)) is not None:
                return found
        return super().outlook(state, context)

    @cached_property
    def _entries(self) -> list[Any]:
        blocks: list[Any] = self.blocks
        return [block.entries(self._own(block, ()), self.problem.arms) for block in blocks]

    def _separate(self, state: State) -> Separate | None:
        """The outlook in O(K), unless some group bears on the rewards of several arms."""
        count = self.problem.arms.count
        trial = np.random.default_rng(0).uniform(1, 2, count)
        f, loadings = self._loadings(state, (), np.stack([np.ones(count), np.arange(count), trial]))
        variance, keys, steps = np.zeros(count), [], []
        for (block, (m, d)), entries, found in zip(self.parts(state), self._entries, loadings):
            own, counted, tried = found.reshape(3, *m.shape)
            size = np.square(own).sum(axis=1)
            place = (own * counted).sum(axis=1) / np.where(size > 0, size, 1.0)
            holder = np.clip(np.rint(place), 0, count - 1).astype(np.intp)
            slack = 1e-7 * np.sqrt(size)[:, None] + 1e-12 * np.abs(f[holder, None]) + 1e-150
            if (np.abs(tried - trial[holder, None] * own) > slack).any():
                return None
            variance += np.bincount(holder, size, count)
            information = block.information(d[entries.group], entries.weight)
            steps.append((own[entries.group] ** 2 * information / (1 + information)).sum(axis=1))
            seen = np.where(size[entries.group] > 1e-300, holder[entries.group], entries.arm)
            keys.append(entries.arm * count + seen)
        key, where = np.unique(np.concatenate(keys), return_inverse=True)
        (pulled, seen), step = np.divmod(key, count), np.bincount(where, np.concatenate(steps))
        if (pulled == seen).all():
            return Separate(f, variance, np.bincount(pulled, step, count))
        return Separate(f, variance, step, (pulled, seen))

    def outlooks(self, state: State, contexts: Sequence[Context], pulled: int) -> list[Coupled]:
        if not self.global_dynamics:
            cloud = self._cloud(state)
            return cloud.outlooks(
                np.full(len(cloud.points), 1 / len(cloud.points)), contexts, pulled
            )
        arms, found = self.problem.arms, []
        size = int(self.predictive.ends[-1])
        limits.require(size, limits.CORRELATED_PARAMETERS, "parameters shared by arms or contexts")
        limits.require(
            arms.count**2, limits.DENSE_ELEMENTS, "pairs of arms for a non-linear reward"
        )
        for i, context in enumerate(contexts):
            f, loadings = self._loadings(state, context, np.eye(arms.count))
            if i < pulled:
                parts = [b.evidence(x, self._own(b, context), arms) for b, x in self.parts(state)]
                evidence = join_evidence(parts)
            found.append(Coupled(f, np.concatenate(loadings, axis=1), evidence))
        return found

    @cached_property
    def _density(self) -> Density:
        return Density(self.problem)

    @cached_property
    def _nodes(self) -> np.ndarray:
        return uniform_nodes(2048, sum(block.randomness for block in self.blocks))

    def _cloud(self, state: State) -> Cloud:
        def make() -> Cloud:
            points = self._density.unconstrain(self._invert(state, self._nodes))
            return Cloud(
                self._density,
                self.rewards,
                np.clip(points, -700, 700, where=np.isinf(points), out=points),
            )

        return self._clouds.get(b"".join(x.tobytes() for x in state), make)

    def _invert(self, state: State, uniform: np.ndarray) -> list[np.ndarray]:
        draws: dict[str, np.ndarray] = {}
        start = 0
        for block, part in self.parts(state):
            found = block.draw(part, uniform[:, start : start + block.randomness])
            draws.update(zip((x.name for x in block.latents), found))
            start += block.randomness
        return self.problem.arrange(draws)

    def draw(self, state: State, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        size = sum(block.randomness for block in self.blocks)
        return self._invert(state, np.maximum(rng.random((count, size)), 1e-300))

    def describe(self, state: State, context: Context, past: Past) -> Description:
        found = super().describe(state, context, past)
        outlook = self.outlook(state, context)
        if self.predictive.affine:
            found = found._replace(sd=np.sqrt(outlook.variance))
        return found._replace(mean=outlook.mean)

    def dynamics(self, state: State, context: Context) -> Dynamics:
        if not self.global_dynamics:
            return reward_dynamics(self.outlooks(state, [context], 1)[0])
        predictive, arms = self.predictive, self.problem.arms
        size = int(predictive.ends[-1])
        limits.require(
            arms.count * size**2, limits.DENSE_ELEMENTS, "elements of dense dynamics", ValueError
        )
        covariance, bs = pt.zeros((arms.count, size, size)), []
        for block, (m, d), end in zip(self.blocks, predictive.pieces, predictive.ends):
            own, b = block.dynamics(m, d, self._own(block, context), arms)
            start = int(end) - len(block.coordinates(block.prior)[0])
            covariance = covariance[:, start:end, start:end].set(own)
            bs.append(b)
        b = (
            bs[0]
            if len(bs) == 1
            else pt.concatenate([x.reshape((arms.count, -1)) for x in bs], axis=1)
        )
        f = predictive.at(self.designs(context), context)
        return Dynamics(predictive.m, predictive.d, f, pt.zeros((arms.count, size)), covariance, b)

    def relaxed(
        self, m: Tensor, d: Tensor, start: State, context: Context, keep: float
    ) -> tuple[Tensor, Tensor]:
        if not self.global_dynamics:
            return super().relaxed(m, d, start, context, keep)
        pieces = zip(self.parts(start), self.predictive.split(m, d))
        ms, ds = zip(*(block.relaxed(*piece, then, keep) for (block, then), piece in pieces))
        return pt.concatenate(ms), pt.concatenate([x.ravel() for x in ds]).reshape(d.shape)
