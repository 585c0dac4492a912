"""The model's own log-density over a flat vector of unconstrained parameters, for many at once."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors

from pymc_arc.errors import ModelError
from pymc_arc.graphs import stability
from pymc_arc.graphs.backends import uncompiled
from pymc_arc.graphs.batching import over_batch, with_batch_axis
from pymc_arc.graphs.logp import without_draws
from pymc_arc.graphs.program import DEAR, CompileMode, Program
from pymc_arc.graphs.rebuild import rebuild, substitute, used
from pymc_arc.graphs.spelling import plain
from pymc_arc.graphs.stability import stabilise, zero_wins
from pymc_arc.graphs.types import Tensor
from pymc_arc.model import scales
from pymc_arc.model.observations import Rows, Side
from pymc_arc.model.problem import Problem
from pymc_arc.model.source import dressed

_Shown = tuple[Side | None, ...]  # How rows show each outcome, if they do.
_CHUNK = 64_000  # Draws times rows in one evaluation: few enough to stay in the cache.


class LogDensity:
    """A scalar log-density of the flat vector and some data, evaluated for many vectors."""

    def __init__(
        self, graph: Tensor, flat: Tensor, data: Sequence[Tensor], cost: int, mode: CompileMode
    ) -> None:
        [self._graph], [self._flat] = with_batch_axis(stabilise([graph]), [flat])
        self._cost = cost
        self._program = partial(Program, [self._flat, *data], mode=mode, price=DEAR)

    @cached_property
    def _value(self) -> Program:
        return self._program([self._graph])

    @cached_property
    def _gradient(self) -> Tensor | None:
        return stability.gradient(self._graph.sum(), self._flat)

    @cached_property
    def _with_gradient(self) -> Program:
        return self._program([self._graph, self._gradient])

    @cached_property
    def _with_guarded_gradient(self) -> Program:
        kept = {x: x for x in ancestors([self._graph])}
        return self._program(rebuild([self._graph, self._gradient], kept, zero_wins))

    @property
    def differentiable(self) -> bool:
        return self._gradient is not None

    def __call__(
        self, points: np.ndarray, data: Sequence[np.ndarray] = (), gradient: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values, with -inf for NaN, and the gradients if asked for."""
        run = self._with_gradient if gradient else self._value
        step = max(1, _CHUNK // (self._cost * (len(data[0]) if data else 1)))
        values, slopes = np.empty(len(points)), np.empty((len(points), points.shape[1] * gradient))
        for start in range(0, len(points), step):
            found = run(points[start : start + step], *data)
            values[start : start + step] = found[0]
            if gradient and np.isnan(found[1][np.isfinite(found[0])]).any():
                run = self._with_guarded_gradient
                found = run(points[start : start + step], *data)
            if gradient:
                slopes[start : start + step] = found[1]
        values[np.isnan(values)] = -np.inf
        return values, slopes


class Density:
    """Evaluates the start (prior, Potentials and the model's data) and the rows of a history."""

    def __init__(self, problem: Problem, mode: CompileMode = False) -> None:
        self.problem, self._mode = problem, mode
        self._likelihoods: dict[_Shown, LogDensity] = {}
        source, model = problem.source, problem.source.model
        self._rvs = [model[x.name] for x in problem.latents]
        self.value_variables = [model.rvs_to_values[rv] for rv in self._rvs]
        self._forward = Program.batched(problem.symbols, [], [*map(self._unconstrain, self._rvs)])
        blanks = [np.full((1, *x.shape), 0.5).astype(x.symbol.dtype) for x in problem.latents]
        self.shapes = [x.shape[1:] for x in self._forward(*blanks)]
        self.ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes])
        self.size = int(self.ends[-1]) if self.shapes else 0
        self.spans = [
            range(int(end - np.prod(shape)), int(end)) for shape, end in zip(self.shapes, self.ends)
        ]
        self.continuous = all(x.symbol.dtype == "float64" for x in problem.latents)
        self.flat = pt.tensor("theta", dtype="float64", shape=(self.size,))
        self._values = {}
        for value, shape, span in zip(self.value_variables, self.shapes, self.spans):
            piece = self.flat[span.start : span.stop] if shape else self.flat[span.start]
            piece = piece.reshape(shape) if len(shape) > 1 else piece
            self._values[value] = dressed(piece.astype(value.type.dtype), value)
        self.constrained = self._over_flat(model.replace_rvs_by_values(self._rvs))
        self._backward = Program.batched([self.flat], [], self.constrained)
        self._observed = max([1, self.size, *(x.size for x in source.observed.values())])

    def _unconstrain(self, rv: Tensor) -> Tensor:
        source = self.problem.source
        transform = source.model.rvs_to_transforms.get(rv)
        graph = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        return source.freeze(source.read([graph]))[0]

    def _over_flat(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        source = self.problem.source
        return source.freeze(source.read(substitute(graphs, self._values)))

    def of_flat(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Graphs of the latents' symbols as graphs of ``flat``."""
        return rebuild(graphs, dict(zip(self.problem.symbols, self.constrained)), plain)

    def constrain(self, points: np.ndarray) -> list[np.ndarray]:
        return list(self._backward(points))

    def unconstrain(self, thetas: Sequence[np.ndarray]) -> np.ndarray:
        """A draw that rounding has put on the edge of its support is moved just inside."""
        points = self.join(self._forward(*thetas))
        return np.clip(points, -700, 700, where=np.isinf(points), out=points)

    def join(self, values: Sequence[np.ndarray]) -> np.ndarray:
        flat = [x.reshape(len(x), x.size // max(len(x), 1)) for x in values] or [np.zeros((1, 0))]
        return np.concatenate(flat, axis=1, dtype=float)

    def split(self, point: np.ndarray) -> dict[str, np.ndarray]:
        """One flat vector as values for the model's value variables, by name."""
        pieces = zip(self.value_variables, np.split(point, self.ends[:-1]), self.shapes)
        return {v.name: x.reshape(shape).astype(v.type.dtype) for v, x, shape in pieces}

    @property
    def start_names(self) -> list[str]:
        source = self.problem.source
        potentials = (x.name for x in source.model.potentials)
        return [*(x.name for x in self._rvs), *source.observed, *potentials]

    @cached_property
    def start_terms(self) -> list[Tensor]:
        """The log-density of each latent, observed variable and Potential."""
        source, model = self.problem.source, self.problem.source.model
        is_empty = [x in source.shapes and 0 in source.shapes[x] for x in self.start_names]
        try:
            terms = self._over_flat(model.logp([model[x] for x in self.start_names], sum=False))
            return [
                pt.zeros(()) if no else without_draws(x).sum() for x, no in zip(terms, is_empty)
            ]
        except (NotImplementedError, RuntimeError, KeyError) as error:
            raise ModelError(
                f"PyMC cannot derive the log-density of this model ({error!r}). Check it with "
                "model.copy().logp()."
            ) from error

    @cached_property
    def start(self) -> LogDensity:
        return LogDensity(pt.add(*self.start_terms), self.flat, [], self._observed, self._mode)

    def _rows(self, shown: _Shown) -> LogDensity:
        """The likelihood of rows that show some of the outcomes."""
        if shown not in self._likelihoods:
            problem, weight = self.problem, pt.dvector("weight")
            ys = [pt.tensor(dtype="float64", shape=x.symbol.type.shape) for x in problem.outcomes]
            each = [x for x in zip(problem.outcomes, ys, shown) if x[2] is not None]
            terms = (x.rows.log_density_by_row(y, Side(side or 0)) for x, y, side in each)
            total = pt.add(*((weight * x).sum() for x in terms))
            seen = {x.symbol: y.astype(x.symbol.dtype) for x, y in zip(problem.outcomes, ys)}
            [total] = self.of_flat(substitute([total], seen))
            cost = sum(int(np.prod(x.rows.shape)) for x in problem.outcomes)
            data = [weight, *ys, *problem.layout.row_symbols]
            self._likelihoods[shown] = LogDensity(total, self.flat, data, cost, self._mode)
        return self._likelihoods[shown]

    @property
    def differentiable(self) -> bool:
        every = (Side.NONE,) * len(self.problem.outcomes)
        return self.continuous and self.start.differentiable and self._rows(every).differentiable

    def _by_outcomes_shown(self, rows: Rows) -> list[tuple[_Shown, Rows]]:
        if not self.problem.optional and rows.sides is None:
            return [((Side.NONE,) * len(rows.values), rows)] if len(rows.arm) else []
        sides = np.full((len(rows.arm), len(rows.values)), absent := max(Side) + 1)
        for k, side, own in self.problem.by_side(rows):
            sides[own, k] = side
        return [
            (
                tuple(None if y == absent else Side(y) for y in x),
                rows.take((sides == x).all(axis=1)),
            )
            for x in np.unique(sides, axis=0)
            if (x != absent).any()
        ]

    def likelihood(
        self, points: np.ndarray, rows: Rows, gradient: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weighted log-likelihood of some rows at each point, and perhaps its gradient."""
        values, slopes = np.zeros(len(points)), np.zeros((len(points), self.size * gradient))
        for shown, own in self._by_outcomes_shown(rows):
            data = [own.weight, *own.values, *self.problem.values_at(own)]
            value, slope = self._rows(shown)(points, data, gradient)
            values, slopes = values + value, slopes + slope
        return values, slopes

    def posterior(
        self, points: np.ndarray, rows: Rows, gradient: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        start, later = self.start(points, (), gradient), self.likelihood(points, rows, gradient)
        return start[0] + later[0], start[1] + later[1]

    @cached_property
    def _elements(self) -> Program:
        problem = self.problem
        ys = [pt.tensor(dtype="float64", shape=x.symbol.type.shape) for x in problem.outcomes]
        seen = {x.symbol: y.astype(x.symbol.dtype) for x, y in zip(problem.outcomes, ys)}
        terms = substitute([x.whole.log_density(y) for x, y in zip(problem.outcomes, ys)], seen)
        terms, ys = with_batch_axis(stabilise(self.of_flat(terms)), ys)
        graph = [self.flat, *ys, *problem.layout.symbols], terms
        return Program(*over_batch(graph, [self.flat]), self._mode, DEAR)

    def elements(
        self, points: np.ndarray, nodes: Sequence[np.ndarray], inputs: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """For each outcome, the log-density (points, nodes, arms, ...) of values at ``nodes``.

        ``inputs`` are the values of the whole-level symbols.
        """
        found = self._elements(points, *nodes, *inputs)
        return [np.broadcast_to(x, (len(points), *x.shape[1:])) for x in found]

    @cached_property
    def initial_point(self) -> np.ndarray:
        """A point of positive density: the model's initial values, which follow the units of its
        priors, or else the origin. Any noise is then moved to suit the model's data.
        """
        model = self.problem.source.model
        with np.errstate(all="ignore"), uncompiled():
            values = model.initial_point(random_seed=0)
        point = self.join([np.asarray(values[x.name])[None] for x in self.value_variables])[0]
        spans = zip(self.problem.latents, self.spans)
        noises = [span for x, span in spans if scales.is_noise(model, x.name)]
        for trial in (point, np.zeros(self.size)):
            trial = scales.with_fitted_noise(lambda x: self.start(x)[0], trial, noises)
            if np.isfinite(self.start(trial[None])[0][0]):
                return trial
        raise ModelError(
            "The model's log-density is not finite at its initial point. Check its priors and "
            "data with model.debug(), or set `initval`."
        )

    @cached_property
    def initial_widths(self) -> np.ndarray:
        """The length of a step in each coordinate at the initial point, in its own units."""
        pairs = zip(self.problem.symbols, self.spans)
        smooth = [span for symbol, span in pairs if symbol.dtype == "float64"]
        return scales.widths(lambda x: self.start(x)[0], self.initial_point, smooth)

    def require_proper(self) -> None:
        """Refuse flat priors in any direction that the model's data leave unbounded."""
        improper = [
            (latent.name, span)
            for latent, span in zip(self.problem.latents, self.spans)
            if isinstance(latent.prior.owner.op, pm.Flat | pm.HalfFlat)
        ]
        if not improper or not self.start.differentiable:
            return
        columns = [i for _, span in improper for i in span]
        shifts = np.random.default_rng(0).normal(0, 1e-3, (len(columns) + 5, len(columns)))
        points = np.tile(self.initial_point, (len(shifts), 1))
        points[:, columns] += shifts * self.initial_widths[columns]
        slopes = np.nan_to_num(self.start(points, gradient=True)[1][:, columns])
        changes = slopes - slopes.mean(axis=0)
        sizes = np.linalg.norm(changes, axis=0)
        changes = np.where(sizes > 1e-12 * np.abs(slopes).max(axis=0), changes, 0.0)
        _, strengths, directions = np.linalg.svd(changes / np.maximum(sizes, 1e-300))
        if strengths[-1] < 1e-10:
            free = columns[int(np.abs(directions[-1]).argmax())]
            name = next(name for name, span in improper if free in span)
            raise ModelError(
                f"{name!r} has an improper prior, and the model's data do not determine it. Give "
                "it a proper prior, or add data that do."
            )

    def prior_draws(self, count: int, rng: np.random.Generator) -> np.ndarray | None:
        """Exact draws of the start, or None if it is more than a prior that can be simulated."""
        source = self.problem.source
        if source.model.potentials or any(x.size for x in source.observed.values()):
            return None
        if len(self._drawable) < len(self.problem.latents):
            return None
        return self.unconstrain(list(self._draw_prior(count, rng).values()))

    def partial_prior_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the prior alone, with NaN for what is discrete or cannot be drawn."""
        drawn, symbols = self._draw_prior(count, rng), self.problem.symbols
        blanks = self.constrain(np.zeros((count, self.size)))
        points = self.unconstrain([drawn.get(x, blank) for x, blank in zip(symbols, blanks)])
        for symbol, span in zip(symbols, self.spans):
            if symbol not in drawn or symbol.dtype != "float64":
                points[:, span] = np.nan
        return points

    def _draw_prior(self, count: int, rng: np.random.Generator) -> dict[Tensor, np.ndarray]:
        draw = Program([], list(self._drawable.values())).draw
        return dict(zip(self._drawable, map(np.array, zip(*(draw(rng=rng) for _ in range(count))))))

    @cached_property
    def _drawable(self) -> dict[Tensor, Tensor]:
        """For each latent whose prior can be simulated, the graph that does so."""
        drawn: dict[Tensor, Tensor] = {}
        for latent in self.problem.latents:
            [graph] = substitute([latent.prior], drawn)
            if not (latent.constrained or used([graph], self.problem.symbols)):
                with suppress(NotImplementedError, ValueError), np.errstate(all="ignore"):
                    Program([], [graph]).draw(rng=np.random.default_rng(0))
                    drawn[latent.symbol] = graph
        return drawn
