"""The model's own log-density over a flat vector of unconstrained parameters, for many at once.

A *point* is one such vector, and ``points`` are (count, size). The *start* is the distribution
before any pull: the prior, times the Potentials and the likelihood of the model's own data.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors

from pymc_arc.errors import ModelError
from pymc_arc.graphs import stability
from pymc_arc.graphs.backends import uncompiled
from pymc_arc.graphs.batching import with_batch_axis
from pymc_arc.graphs.canonical import plain
from pymc_arc.graphs.logp import without_draws
from pymc_arc.graphs.program import DEAR, CompileMode, Program
from pymc_arc.graphs.rebuild import rebuild, substitute, used
from pymc_arc.graphs.stability import stabilise, zero_wins
from pymc_arc.graphs.types import Tensor
from pymc_arc.model import scales
from pymc_arc.model.observations import Rows, Side
from pymc_arc.model.problem import Problem
from pymc_arc.model.source import with_dims_of

# For each outcome, the side on which some rows show it, or None if they leave it out.
_Shown: TypeAlias = tuple[Side | None, ...]

_CHUNK = 64_000  # Draws times rows in one evaluation: few enough to stay in the cache.
_LARGEST_LOG = 700  # It stands for an infinite coordinate. A float's exp overflows just above 709.

# The test for an improper posterior. These are round numbers that were not tuned.
_NUDGE = 1e-3  # The sd of the steps from the initial point, as a share of each coordinate's width.
_SPARE_POINTS = 5  # How many more steps are taken than there are coordinates with flat priors.
_ROUNDING = 1e-12  # A change of this share of a gradient may be rounding error.
_SINGULAR = 1e-10  # A direction is flat if the gradients' scaled changes along it are below this.


class LogDensity:
    """A scalar log-density of the flat vector and some data, evaluated at many points.

    ``cost`` is the number of elements that one point takes for each row of the data. It sets how
    many points are evaluated at once.
    """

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
        """A slower program, whose gradient gets no NaN from a switch's unused branch."""
        kept = {x: x for x in ancestors([self._graph])}
        return self._program(rebuild([self._graph, self._gradient], kept, zero_wins))

    @property
    def differentiable(self) -> bool:
        return self._gradient is not None

    def __call__(
        self, points: np.ndarray, data: Sequence[np.ndarray] = (), gradient: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, (count,), with -inf for NaN, and the gradients, (count, size).

        Unless ``gradient`` is set, the gradients have no columns.
        """
        run = self._with_gradient if gradient else self._value
        step = max(1, _CHUNK // (self._cost * (len(data[0]) if data else 1)))
        values = np.empty(len(points))
        slopes = np.empty((len(points), points.shape[1] if gradient else 0))
        for start in range(0, len(points), step):
            result = run(points[start : start + step], *data)
            values[start : start + step] = result[0]
            if gradient and np.isnan(result[1][np.isfinite(result[0])]).any():
                run = self._with_guarded_gradient
                result = run(points[start : start + step], *data)
            if gradient:
                slopes[start : start + step] = result[1]
        values[np.isnan(values)] = -np.inf
        return values, slopes


class Density:
    """Evaluates the log-density of a problem's start, and the likelihood of a history.

    Attributes
    ----------
    flat, size
        The symbol of one point, and its length.
    value_variables, shapes, spans, ends
        For each latent: PyMC's value variable, its shape, where it lies in a point, and where it
        ends there.
    constrained
        Each latent on its own scale, as a graph of ``flat``.
    continuous
        Whether no latent is discrete.
    """

    def __init__(self, problem: Problem, mode: CompileMode = False) -> None:
        self.problem, self._mode = problem, mode
        self._likelihoods: dict[_Shown, LogDensity] = {}
        source, model = problem.source, problem.source.model
        self._rvs = [model[x.name] for x in problem.latents]
        self.value_variables = [model.rvs_to_values[rv] for rv in self._rvs]
        self._forward = Program.batched(problem.symbols, [], [*map(self._unconstrain, self._rvs)])
        # A transform may change a shape, as a simplex does, so one draw is put through each.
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
            self._values[value] = with_dims_of(piece.astype(value.type.dtype), value)
        self.constrained = self._over_flat(model.replace_rvs_by_values(self._rvs))
        self._backward = Program.batched([self.flat], [], self.constrained)
        self._start_cost = max([1, self.size, *(x.size for x in source.observed.values())])

    def _unconstrain(self, rv: Tensor) -> Tensor:
        """Return a latent on the unconstrained scale, as a graph of the latents' symbols."""
        source = self.problem.source
        transform = source.model.rvs_to_transforms.get(rv)
        graph = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        return source.freeze(source.read([graph]))[0]

    def _over_flat(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Turn graphs of the model's value variables into graphs of ``flat``."""
        source = self.problem.source
        return source.freeze(source.read(substitute(graphs, self._values)))

    def of_flat(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Turn graphs of the latents' symbols into graphs of ``flat``."""
        return rebuild(graphs, dict(zip(self.problem.symbols, self.constrained)), plain)

    def constrain(self, points: np.ndarray) -> list[np.ndarray]:
        """Turn points into draws of each latent, (count, *shape), on its own scale."""
        return list(self._backward(points))

    def unconstrain(self, thetas: Sequence[np.ndarray]) -> np.ndarray:
        """Turn draws of each latent into points.

        A draw that rounding has put on the edge of its support is moved just inside.
        """
        points = self.join(self._forward(*thetas))
        return np.clip(points, -_LARGEST_LOG, _LARGEST_LOG, where=np.isinf(points), out=points)

    def join(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Flatten and join draws of each value variable, (count, *shape), into points."""
        flat = [x.reshape(len(x), x.size // max(len(x), 1)) for x in values] or [np.zeros((1, 0))]
        return np.concatenate(flat, axis=1, dtype=float)

    def split(self, point: np.ndarray) -> dict[str, np.ndarray]:
        """Split one point into values for the model's value variables, by name."""
        pieces = zip(self.value_variables, np.split(point, self.ends[:-1]), self.shapes)
        return {v.name: x.reshape(shape).astype(v.type.dtype) for v, x, shape in pieces}

    @property
    def start_names(self) -> list[str]:
        """The name of the variable or Potential behind each of ``start_terms``."""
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
                pt.zeros(()) if empty else without_draws(x).sum()
                for x, empty in zip(terms, is_empty)
            ]
        except (NotImplementedError, RuntimeError, KeyError) as error:
            raise ModelError(
                f"PyMC cannot derive the log-density of this model ({error!r}). Check it with "
                "model.copy().logp()."
            ) from error

    @cached_property
    def start(self) -> LogDensity:
        return LogDensity(pt.add(*self.start_terms), self.flat, [], self._start_cost, self._mode)

    def _outcome_values(self) -> tuple[list[Tensor], dict[Tensor, Tensor]]:
        """Return a new float symbol for each outcome, and what to put in place of its own."""
        outcomes = self.problem.outcomes
        ys = [pt.tensor(dtype="float64", shape=x.symbol.type.shape) for x in outcomes]
        return ys, {x.symbol: y.astype(x.symbol.dtype) for x, y in zip(outcomes, ys)}

    def _rows(self, shown: _Shown) -> LogDensity:
        """Return the weighted log-likelihood of rows that all show the outcomes in one way."""
        if shown not in self._likelihoods:
            problem, weight = self.problem, pt.dvector("weight")
            ys, seen = self._outcome_values()
            terms = (
                outcome.rows.log_density_by_row(y, side)
                for outcome, y, side in zip(problem.outcomes, ys, shown)
                if side is not None
            )
            total = pt.add(*((weight * x).sum() for x in terms))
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
        """Group the rows that show any outcome by which ones they show, and on which sides."""
        if not self.problem.optional and rows.sides is None:
            return [((Side.NONE,) * len(rows.values), rows)] if len(rows.arm) else []
        absent = max(Side) + 1
        sides = np.full((len(rows.arm), len(rows.values)), absent)
        for k, side, mask in self.problem.by_side(rows):
            sides[mask, k] = side
        groups = []
        for pattern in np.unique(sides, axis=0):
            if (pattern != absent).any():
                shown = tuple(None if x == absent else Side(x) for x in pattern)
                groups.append((shown, rows.take((sides == pattern).all(axis=1))))
        return groups

    def likelihood(
        self, points: np.ndarray, rows: Rows, gradient: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' weighted log-likelihood at each point, and perhaps its gradient."""
        values = np.zeros(len(points))
        slopes = np.zeros((len(points), self.size if gradient else 0))
        for shown, group in self._by_outcomes_shown(rows):
            data = [group.weight, *group.values, *self.problem.values_at(group)]
            value, slope = self._rows(shown)(points, data, gradient)
            values, slopes = values + value, slopes + slope
        return values, slopes

    def posterior(
        self, points: np.ndarray, rows: Rows, gradient: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the unnormalised log-posterior at each point, and perhaps its gradient."""
        start, later = self.start(points, (), gradient), self.likelihood(points, rows, gradient)
        return start[0] + later[0], start[1] + later[1]

    @cached_property
    def _elements(self) -> Program:
        problem = self.problem
        ys, seen = self._outcome_values()
        terms = substitute([x.whole.log_density(y) for x, y in zip(problem.outcomes, ys)], seen)
        terms, ys = with_batch_axis(stabilise(self.of_flat(terms)), ys)
        return Program.batched([self.flat], [*ys, *problem.layout.symbols], terms, self._mode, DEAR)

    def elements(
        self, points: np.ndarray, nodes: Sequence[np.ndarray], inputs: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Return for each outcome the log-density, (points, nodes, arms, ...), of some values.

        ``nodes`` has those values for each outcome, (nodes, arms, ...), and ``inputs`` are the
        values of the whole-level symbols.
        """
        result = self._elements(points, *nodes, *inputs)
        return [np.broadcast_to(x, (len(points), *x.shape[1:])) for x in result]

    @cached_property
    def initial_point(self) -> np.ndarray:
        """A point of positive density.

        It is the model's initial values, which follow the units of its priors, or else the origin.
        Any noise is then moved to suit the model's data.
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
        """Refuse flat priors in any direction that the model's data leave unbounded.

        Near the initial point the gradient changes by H δ for a step δ. So the changes over random
        steps in the flat coordinates lose rank where the Hessian H does. That depends on the data,
        such as on collinear columns, and so cannot be read from the graph.
        """
        improper = [
            (latent.name, span)
            for latent, span in zip(self.problem.latents, self.spans)
            if isinstance(latent.prior.owner.op, pm.Flat | pm.HalfFlat)
        ]
        if not improper or not self.start.differentiable:
            return
        columns = [i for _, span in improper for i in span]
        shape = (len(columns) + _SPARE_POINTS, len(columns))
        shifts = np.random.default_rng(0).normal(0, _NUDGE, shape)
        points = np.tile(self.initial_point, (len(shifts), 1))
        points[:, columns] += shifts * self.initial_widths[columns]
        slopes = np.nan_to_num(self.start(points, gradient=True)[1][:, columns])
        changes = slopes - slopes.mean(axis=0)
        sizes = np.linalg.norm(changes, axis=0)
        changes = np.where(sizes > _ROUNDING * np.abs(slopes).max(axis=0), changes, 0.0)
        _, strengths, directions = np.linalg.svd(changes / np.where(sizes > 0, sizes, 1.0))
        if strengths[-1] < _SINGULAR:
            free = columns[int(np.abs(directions[-1]).argmax())]
            name = next(name for name, span in improper if free in span)
            raise ModelError(
                f"{name!r} has an improper prior, and the model's data do not determine it. Give "
                "it a proper prior, or add data that do."
            )

    def prior_draws(self, count: int, rng: np.random.Generator) -> np.ndarray | None:
        """Return exact draws of the start as points, or None unless it is a drawable prior."""
        source = self.problem.source
        if source.model.potentials or any(x.size for x in source.observed.values()):
            return None
        if len(self._drawable) < len(self.problem.latents):
            return None
        return self.unconstrain(list(self._draw_prior(count, rng).values()))

    def partial_prior_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return draws of the prior alone as points, with NaN where discrete or not drawable."""
        drawn, symbols = self._draw_prior(count, rng), self.problem.symbols
        blanks = self.constrain(np.zeros((count, self.size)))
        points = self.unconstrain([drawn.get(x, blank) for x, blank in zip(symbols, blanks)])
        for symbol, span in zip(symbols, self.spans):
            if symbol not in drawn or symbol.dtype != "float64":
                points[:, span] = np.nan
        return points

    def _draw_prior(self, count: int, rng: np.random.Generator) -> dict[Tensor, np.ndarray]:
        draw = Program([], list(self._drawable.values())).draw
        draws = [draw(rng=rng) for _ in range(count)]
        return {x: np.array(values) for x, values in zip(self._drawable, zip(*draws))}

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
