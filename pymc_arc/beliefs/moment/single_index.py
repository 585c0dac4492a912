"""Moment matching where a row's likelihood and reward depend on one linear predictor.

That is any generalised linear model. Every expectation is then one-dimensional, and an update is of
rank one. A *step* says what one outcome does to its predictor: the predictor's ``sd`` before it,
the ``shift`` of its mean in those sds, and the share of its variance that is ``kept``.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_arc import limits
from pymc_arc.beliefs import roots
from pymc_arc.beliefs.by_context import ByContext
from pymc_arc.beliefs.drift import DIFFUSIONS
from pymc_arc.beliefs.factors import Factored, Factors
from pymc_arc.beliefs.moment import variational
from pymc_arc.beliefs.moment.belief import GaussianCoordinates, MomentMatching
from pymc_arc.beliefs.moment.link import LinearDesign, Link
from pymc_arc.beliefs.moment.normal_rules import QuadratureRule, narrow_rule, trapezoid, wide_rule
from pymc_arc.beliefs.moment.state import Anchored, GaussianState, Matched
from pymc_arc.beliefs.protocol import Past
from pymc_arc.beliefs.reward_dynamics import Coupled, RewardDynamics
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.widening import PerRun, Widening, of_gaussian
from pymc_arc.graphs.kernel import Kernel, is_graph
from pymc_arc.graphs.program import scalar_input
from pymc_arc.graphs.rebuild import substitute
from pymc_arc.graphs.symbols import row_squares
from pymc_arc.graphs.types import ArrayOrTensor, Graph, Tensor
from pymc_arc.memo import Memo
from pymc_arc.model.density import Density
from pymc_arc.model.observations import Action, Context, Contexts, InputRow, Rows, RunContexts
from pymc_arc.model.reward import ExpectedReward

# The constants are judgements. They trade the share of pulls that take the quick rank-one step
# against the error that such steps leave.
_GRID = trapezoid(41, 6.0)  # The rule for the posterior of one predictor after one outcome.
# That grid is trusted with a step inside these bounds. Any other step is left to a full fit.
_GRID_SD, _GRID_SHIFT, _GRID_LEAST_KEPT, _GRID_MOST_KEPT = 6, 1.5, 0.15, 2
# From this sd of a predictor on, a link is like a wall, which a fit handles badly. The step is then
# taken on the wide rule.
_VAST = 30.0
# The wide rule is trusted while no node has this share of the mass, and up to this shift.
_WIDE_HEAVIEST, _WIDE_SHIFT = 0.25, 4
# A step is *strained* if its sd is above the first bound, and it shifts more than the second or
# keeps less than the third.
_STRAINED_SD, _STRAINED_SHIFT, _STRAINED_KEPT = 0.4, 0.5, 0.6
_STRAINED_EXTRA = 3  # At a strained step, the tally's changed weight counts so many more times.
_LEAST_CHANGE = 4  # There are at least so many pulls between two refits.


class _Predictor(NamedTuple):
    """The distribution of each row's predictor, ``mean + loadings @ z``, as graphs."""

    mean: Tensor  # (rows,)
    sd: Tensor  # (rows,)
    loadings: Tensor  # (rows, p)


def _predictor_graph() -> Graph:
    """Return the graph from a Gaussian and a design to the fields of a ``_Predictor``.

    Before those it gives the largest variance, which says how fine a rule is needed.
    """
    gaussian, matrix, offset = Rooted(pt.dvector(), pt.dmatrix()), pt.dmatrix(), pt.dvector()
    loadings = matrix @ gaussian.root
    variance = row_squares(loadings) + 1e-14
    predictor = _Predictor(matrix @ gaussian.m + offset, pt.sqrt(variance), loadings)
    return [*gaussian, matrix, offset], [variance.max(), *predictor]


def _averaging_inputs(wide: bool) -> tuple[list[Tensor], _Predictor, QuadratureRule]:
    """Return the inputs of a graph that averages over predictors, those predictors, and the rule.

    A narrow rule is among the inputs. The wide one is a graph of the predictors.
    """
    predictor = _Predictor(pt.dvector(), pt.dvector(), pt.dmatrix())
    if wide:
        return [*predictor], predictor, wide_rule(predictor.mean, predictor.sd)
    rule = QuadratureRule(pt.dcol(), pt.dcol())
    return [*predictor, *rule], predictor, rule


def _likelihood_graph(link: Link, wide: bool) -> Graph:
    """Return the graph of the expected log-likelihood of weighted rows, for ``variational.fit``.

    With weights w, and the loadings l of each row's predictor, its outputs are

        Σ w E[log p],    g = Σ w E[score] l,    H = Σ w E[curvature] l lᵀ.
    """
    inputs, (mean, sd, loadings), rule = _averaging_inputs(wide)
    weight = pt.dvector()
    at_nodes = link.on_grid([link.log_density, link.score, link.curvature], mean + sd * rule.nodes)
    value, slope, curvature = (
        rule.mean(pt.switch(rule.weights > 0, x, 0.0)) * weight for x in at_nodes
    )
    outputs = [value.sum(), slope @ loadings, (loadings.T * curvature) @ loadings]
    return [*inputs, weight, link.y, *link.known], outputs


def _pull_graph(link: Link, wide: bool) -> Graph:
    """Return the graph that matches the mean and the variance that one outcome gives its predictor.

    At the rule's nodes ε, the posterior has mass ∝ weight × p(y | mean + sd ε). The shift is the
    mean of ε under that, and the share kept is its variance. The outputs are the vector
    (sd, shift, kept, largest mass), and then the new m and root.
    """
    gaussian = Rooted(pt.dvector(), pt.dmatrix())
    design = LinearDesign(pt.dmatrix(), pt.dvector(), link.known)
    given_arm, arm = scalar_input("int64")
    given_y, y = scalar_input("float64")
    row = design.take(arm)
    loading = row.matrix @ gaussian.root
    mean = row.matrix @ gaussian.m + row.offset
    sd = pt.sqrt((loading**2).sum())
    nodes, weights = (x[:, 0] for x in (wide_rule(mean, sd) if wide else _GRID))
    at_nodes = {
        symbol: pt.second(nodes, x) for symbol, x in zip([link.y, *link.known], [y, *row.known])
    }
    [logs] = substitute([link.log_density], at_nodes | {link.eta: mean + sd * nodes})
    logs = pt.switch(pt.isnan(logs), -np.inf, logs)
    mass = weights * pt.exp(logs - logs.max())
    mass = mass / mass.sum()
    shift = (mass * nodes).sum()
    kept = (mass * (nodes - shift) ** 2).sum()
    after = roots.along(gaussian, loading, shift / sd, kept)
    inputs = [*gaussian, given_arm, given_y, *design.arrays()]
    return inputs, [pt.stack([sd, shift, kept, mass.max()]), *after]


def _is_resolved(sd: PerRun, shift: PerRun, kept: PerRun) -> bool | np.ndarray:
    """Say whether the fixed grid can be trusted with a step."""
    is_inside = (sd > 0) & (sd < _GRID_SD) & (shift > -_GRID_SHIFT) & (shift < _GRID_SHIFT)
    return is_inside & (kept > _GRID_LEAST_KEPT) & (kept < _GRID_MOST_KEPT)


def _is_due(
    sd: PerRun, shift: PerRun, kept: PerRun, settled: PerRun, changed: PerRun
) -> bool | np.ndarray:
    """Say whether a refit is due after a step.

    Errors arise from large steps on a wide Gaussian, so those bring it forward.
    """
    is_far = (shift > _STRAINED_SHIFT) | (shift < -_STRAINED_SHIFT)
    strained = (sd > _STRAINED_SD) & (is_far | (kept < _STRAINED_KEPT))
    return (changed >= _LEAST_CHANGE) & (changed * (1 + _STRAINED_EXTRA * strained) >= settled)


class _QuadratureCoordinates(GaussianCoordinates["SingleIndex", Matched]):
    """Coordinates whose graphs are the belief's own factors, at the symbols m and d."""

    is_exact = True

    def arms(self, state: Matched, contexts: Contexts) -> RewardDynamics:
        return self.belief.dynamics(Matched(*self.gaussian, state.tally), contexts)


class SingleIndex(MomentMatching[Matched]):
    """The moment route for a generalised linear model. It raises ``Declined`` for any other."""

    candidates = limits.CANDIDATES

    def __init__(self, rewards: ExpectedReward, density: Density, drift: str | None) -> None:
        super().__init__(rewards, density, drift in DIFFUSIONS)
        self._link = Link(rewards, density)
        self.coordinates = _QuadratureCoordinates(self)
        self._designs = ByContext(self._read, self._link.affine_columns)
        self._example = self._link.example.arrays()
        self._point_designs = Memo(2)  # Doubt's wider posterior takes the same pull again.
        self._factor_graphs: dict[bool, Factors] = {}
        self._predictor = Kernel(_predictor_graph(), rewards.mode)
        self.takes_runs = not drift and bool(self._link.affine_columns.all())

    def _renew(self) -> None:
        self._designs = ByContext(self._read, self._link.affine_columns)
        self._example = [] if self.problem.context_width else self._read(())

    def require_gradients(self) -> None:
        if not self.exact_start:
            super().require_gradients()

    def require_room(self) -> None:
        """Refuse no size, as nothing here grows faster than the design itself."""

    def _as_state(self, after: GaussianState, before: Matched | None) -> Matched:
        return after if isinstance(after, Matched) else Matched(after.m, after.root, after.tally)

    def state_from(self, arrays: Sequence[np.ndarray]) -> Matched | None:
        """Return the state that arrays from a file make. Any anchor among them is dropped."""
        return self._matched_from(arrays[:3] if len(arrays) == len(Anchored._fields) else arrays)

    def _read(self, context: Context) -> list[np.ndarray]:
        return self._link.read(self.problem.every_arm(context)).arrays()

    def _read_point(self, point: InputRow, context: Context) -> list[np.ndarray]:
        return self._link.read(self.problem.values_at(Rows.of_one(point, context, 0.0))).arrays()

    def _design(self, context: Context | RunContexts) -> list[np.ndarray]:
        """Return the arrays of a ``LinearDesign``, with a row for each arm."""
        return self._designs.at(context) if context else self._example

    def _predict(
        self, m: ArrayOrTensor, root: ArrayOrTensor, design: Sequence[np.ndarray]
    ) -> tuple[bool, list[ArrayOrTensor]]:
        """Return whether the predictors need the wide rule, and the inputs of an average.

        Those are the values for ``_averaging_inputs``. If m is a graph its width is not known, so
        it takes the wide rule, which holds everywhere.
        """
        widest, *predictor = self._predictor(m, root, design[0], design[1])
        rule = None if is_graph(m) else narrow_rule(widest.max() if widest.ndim else widest.item())
        return not rule, [*predictor, *(rule or ())]

    def _factor_graph(self, wide: bool) -> Factors:
        """Return the graph of the factors.

        If an arm's predictor has the loadings l, its reward has the loadings slope × l, and its
        pull has the evidence strength × l. With contexts, the predictors are those of all the arms
        at one context after another.
        """
        inputs, (mean, sd, loadings), rule = _averaging_inputs(wide)
        f, slope, strength = self._link.averages(mean, sd, rule)
        root, matrix = pt.dmatrix(), pt.dmatrix()
        given, count = scalar_input("int64")
        evidence = (loadings * strength[:, None])[:, None]
        arms = Coupled(f, loadings * slope[:, None], evidence, None if self.refits else root)
        if self.problem.context_width:
            evidence, information = (
                (x[:count] * strength[:count, None])[:, None] for x in (loadings, matrix)
            )
            by_context = arms.loadings.reshape((-1, count, loadings.shape[1]))
            arms = Coupled(f.reshape((-1, count)), by_context, evidence, root, information)
        inputs = [*inputs, given, root, matrix, *self._link.known]
        return Factors(self.rewards, inputs, arms, size=self.density.size)

    def factors(self, state: Matched, contexts: Contexts, power: float = 1.0) -> Factored:
        design = self._example if contexts is None else self._designs.end_to_end(contexts)
        wide, inputs = self._predict(state.m, state.root, design)
        graphs = self._factor_graphs
        graph = graphs.get(wide) or graphs.setdefault(wide, self._factor_graph(wide))
        return graph, (*inputs, self.problem.arms.count, state.root, design[0], *design[2:])

    def widening(self, state: Matched) -> Widening:
        """Give wider states that are never due for a refit, which would bring the prior back."""
        evidence, wider = of_gaussian(state.gaussian, self.exact_start, lambda: self.prior, False)
        never = np.full(state.tally.shape, [1e300, 0.0])
        return Widening(evidence, lambda power: Matched(*wider(power), never))

    def _rows_term(self, rows: Rows) -> variational.ExpectedTerm:
        rows, link = rows.merged(), self._link
        are_arms = rows.inputs is None and not rows.context.size
        if are_arms:
            design = link.example.take(rows.arm)
        else:
            design = link.read(self.problem.values_at(rows))

        def expected(m: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            wide, inputs = self._predict(m, root, design.arrays())
            run = self.compiler.kernel(_likelihood_graph, link, wide)
            value, slope, curvature = run(*inputs, rows.weight, *rows.values, *design.known)
            return float(value), slope, curvature

        return expected

    def _pull(
        self,
        state: Matched,
        arm: int | np.ndarray,
        design: Sequence[np.ndarray],
        value: PerRun,
        wide: bool,
    ) -> Sequence[np.ndarray]:
        """Run the graph of ``_pull_graph`` on one row of a design."""
        run = self.compiler.kernel(_pull_graph, self._link, wide)
        return run(state.m, state.root, arm, value, *design)

    def observe(
        self, state: Matched, arm: Action, context: Context, value: float, past: Past
    ) -> Matched:
        """Take a rank-one step, and then any refit that is due.

        A step that the rules cannot resolve is left to a full fit.
        """
        if isinstance(arm, tuple):
            read = partial(self._read_point, arm, context)
            row, design = 0, self._point_designs.get((arm, context), read)
        else:
            row, design = arm, self._design(context)
        step, m, root = self._pull(state, row, design, value, False)
        if step.ndim > 1:  # There is a step for each run of a simulation.
            after = Matched(m, root, state.tally + np.array([0.0, 1.0]))
            unusual = ~_is_resolved(*step.T[:3]) | _is_due(*step.T[:3], *after.tally.T)
            for run in np.flatnonzero(unusual).tolist():
                alone = self._observe_run(run, state, row, context, value, past)
                for field, x in zip(after, alone):
                    field[run] = x
            return after
        sd, shift, kept, _ = step.tolist()
        settled, changed = state.tally.tolist()
        resolved = _is_resolved(sd, shift, kept)
        if sd > _VAST:
            step, m, root = self._pull(state, row, design, value, True)
            sd, shift, kept, heaviest_node = step.tolist()
            resolved = heaviest_node < _WIDE_HEAVIEST and abs(shift) < _WIDE_SHIFT
        if not resolved:
            return super().observe(state, arm, context, value, past)
        if self.refits and _is_due(sd, shift, kept, settled, changed + 1):
            return self._refit(Rooted(m, root), settled + changed + 1, past())
        return Matched(m, root, np.array([settled, changed + 1]))

    def _observe_run(
        self,
        run: int,
        states: Matched,
        arms: ArrayLike,
        contexts: Context | RunContexts,
        values: ArrayLike,
        past: Callable[[], object],
    ) -> Matched:
        """Take one run's pull by itself, from the arguments that ``observe`` has for all runs."""
        history_of = past()  # With runs, this is a function from a run to its history.
        assert callable(history_of)
        state = Matched(*(x[run] for x in states))
        context = tuple(contexts.by_run[run].tolist()) if isinstance(contexts, RunContexts) else ()
        arm, value = np.asarray(arms).item(run), np.asarray(values).item(run)
        return self.observe(state, arm, context, value, partial(history_of, run))

    def rehearsal(self, state: Matched) -> list[tuple[Matched, Context]]:
        """Return a state that takes a narrow rule and one that takes the wide rule, by context.

        Both are needed, as the belief narrows or is forgotten.
        """
        cases = []
        for context in self.problem.trial_contexts:  # At a default of zero, every sd may be zero.
            sds = np.linalg.norm(self._design(context)[0] @ state.root, axis=1) + 1e-100
            narrow, wide = 1 / sds.max(), 3 / sds[0]  # No sd is then above 1; or one of them is 3.
            cases += [(state._replace(root=state.root * x), context) for x in (narrow, wide)]
        return cases

    def rehearse(self, state: Matched, pull: Rows, forgets: bool) -> None:
        self._pull(state, 0, self._design(pull.first_context), pull.values[0].item(), False)
        super().rehearse(state, pull, forgets)
