"""Choose a *route*: the cheapest way to hold a model's posterior that is accurate.

The routes are tried in the order of ``METHODS``: exactly, as a Gaussian, and as weighted draws. A
route that does not suit the model raises ``Declined``, whose reason ``explain`` later shows.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs.collapsed import suitability as collapsing
from pymc_arc.beliefs.collapsed.belief import Collapsed
from pymc_arc.beliefs.conjugate.closed_form import conjugate_belief
from pymc_arc.beliefs.drift import DIFFUSIONS, Drift
from pymc_arc.beliefs.moment import suitability
from pymc_arc.beliefs.moment.belief import MomentMatching
from pymc_arc.beliefs.moment.general import GeneralMoment
from pymc_arc.beliefs.moment.single_index import SingleIndex
from pymc_arc.beliefs.moment.state import GaussianState
from pymc_arc.beliefs.protocol import Belief, Declined, Fit, State
from pymc_arc.beliefs.sampling.belief import Sampling
from pymc_arc.checks import means, trust
from pymc_arc.checks.restrictions import checked_gauge
from pymc_arc.errors import ModelError
from pymc_arc.graphs.program import Announced, CompileMode
from pymc_arc.model.density import Density
from pymc_arc.model.fits import read_users_fit
from pymc_arc.model.problem import Problem
from pymc_arc.model.reward import Averaging, ExpectedReward
from pymc_arc.model.values import whole_number

METHODS = ("conjugate", "moment", "sampling")
COLLAPSED = "collapsed"  # The sampling route's way of drawing only the hyperparameters.
_FEWEST_DRAWS = 50  # The least that `draws` may be. It is a round number that was not tuned.

_StartOf: TypeAlias = Callable[[Belief], State]  # Gives a belief's state before any pull.


class RouteOptions(NamedTuple):
    """The arguments of ``Bandit`` that bear on the route."""

    method: str  # "auto", or one of METHODS.
    drift: str | None  # "forgetting", or for a LinearDrift "diagonal" or "full".
    draws: int | None
    sampler_options: Mapping[str, object]
    progressbar: bool
    compile: Literal["auto"] | bool

    @classmethod
    def checked(
        cls,
        method: str,
        drift: object,
        draws: object,
        sampler_options: Mapping[str, object] | None,
        progressbar: bool,
        compile: object,
    ) -> "RouteOptions":
        """Return the options for a user's arguments, or refuse those."""
        if drift is not None and not isinstance(drift, Drift):
            raise ModelError(f"`drift` must be a Forgetting or a LinearDrift; got {drift!r}.")
        if method != "auto" and method not in METHODS:
            raise ModelError(f"`method` must be one of {('auto', *METHODS)}; got {method!r}.")
        is_auto = isinstance(compile, str) and compile == "auto"
        if not (is_auto or isinstance(compile, bool | np.bool_)):
            raise ModelError(f"`compile` must be 'auto', True or False; got {compile!r}.")
        return cls(
            method=method,
            drift=None if drift is None else drift._kind,
            draws=None if draws is None else whole_number(draws, "draws", _FEWEST_DRAWS),
            sampler_options=dict(sampler_options or {}),
            progressbar=progressbar,
            compile="auto" if is_auto else bool(compile),
        )

    @property
    def diffuses(self) -> bool:
        """Whether the drift is a ``LinearDrift``, which only a Gaussian belief can follow."""
        return self.drift in DIFFUSIONS


class Route(NamedTuple):
    """The result of choosing a route."""

    belief: Belief
    start: State  # The posterior given what the model itself observes.
    reasons: list[str]  # Why each cheaper route was passed over.


class BeliefBuilder:
    """Builds beliefs for one problem, which share its log-density.

    With ``censored``, it builds those that read the model's own log-density, as censored outcomes
    need. A belief's *kind* is one of ``METHODS``, or ``COLLAPSED``.
    """

    def __init__(self, problem: Problem, options: RouteOptions, censored: bool = False) -> None:
        self.problem, self._options, self._censored = problem, options, censored
        self._mode: CompileMode = options.compile
        if options.compile and options.progressbar:
            self._mode = Announced(options.compile)

    @cached_property
    def density(self) -> Density:
        return Density(self.problem, self._mode)

    def _unchecked(self, kind: str, averaging: Averaging) -> Belief:
        """Return a belief whose rewards are averaged over outcomes in a way not yet checked."""
        options = self._options
        rewards = ExpectedReward(self.problem, self._mode, averaging)
        if self.problem.processes and kind != COLLAPSED:
            raise Declined(f"{self.problem.processes[0].name!r} is a Gaussian process")
        if kind == "conjugate":
            return conjugate_belief(rewards, options.drift)
        if kind != "moment" and options.diffuses:
            raise Declined("LinearDrift needs a Gaussian belief; use Forgetting")
        if kind == COLLAPSED:
            hierarchy = collapsing.hierarchy_of(rewards, self.density)
            if not self.problem.processes:
                collapsing.require_gain(hierarchy)
            return Collapsed(rewards, hierarchy, options.draws, options.progressbar)
        if kind == "sampling":
            return Sampling(
                rewards, self.density, options.draws, options.sampler_options, options.progressbar
            )
        belief = self._moment(rewards)
        belief.progressbar = options.progressbar
        return belief

    def _moment(self, rewards: ExpectedReward) -> Belief:
        """Return a Gaussian belief, in the quicker form for one linear predictor if that fits."""
        if not self._censored:
            with suppress(Declined):
                return SingleIndex(rewards, self.density, self._options.drift)
        return GeneralMoment(rewards, self.density, self._options.diffuses)

    def build(self, kind: str, start_of: _StartOf) -> tuple[Belief, State]:
        """Return a belief of this kind and its starting state, or raise ``Declined``.

        Its expected rewards are checked at draws from that state. If the formulas or the quadrature
        behind them fail, the belief is built again with another way of averaging.
        """
        belief = self._unchecked(kind, Averaging.FORMULA)
        start = start_of(belief)
        means.require_outcome_means(belief, start)
        while (sound := means.audited_averaging(belief, start)) is not belief.rewards.averaging:
            belief = self._unchecked(kind, sound)
        belief.takes_censored = self._censored or belief.method == "sampling"
        if self.problem.restrictions:
            belief.gauge = checked_gauge(belief, start)
        return belief, start

    def best_of(self, method: str, fit: Fit, start_of: _StartOf) -> tuple[Belief, State]:
        """Build the best kind of belief on one route.

        On the sampling route that is the collapsed kind, if the model has a Gaussian process; or if
        the choice is left to us and the model gains by it.
        """
        problem, options = self.problem, self._options
        if method == "sampling" and problem.processes:
            return self.build(COLLAPSED, start_of)
        if method == "sampling" and options.method == "auto" and fit is None:
            is_tuned = bool(options.draws or options.sampler_options)
            if collapsing.may_gain(problem, is_tuned):
                with suppress(Declined):  # Then all the unknowns are drawn.
                    return self.build(COLLAPSED, start_of)
        return self.build(method, start_of)


def choose_route(
    problem: Problem,
    options: RouteOptions,
    seed: int,
    idata: object,
    admit: Callable[[Belief], object],
) -> Route:
    """Return the route that the user asked for, or under "auto" the first that suits the model.

    It starts from ``idata`` only if that passes as a fit of this model; an exact route needs none.
    ``admit`` is the policy's check of a belief's size.
    """
    trust.require_priors_match_logp(problem)
    builder = BeliefBuilder(problem, options)

    def start_from(fit: Fit, belief: Belief) -> State:
        if isinstance(belief, MomentMatching):
            admit(belief)  # Fitting is slow, so a belief that is too large is refused first.
        return belief.start(seed, fit)

    if idata is None:
        return _first_route(builder, options, start_from, None)
    fit = read_users_fit(problem, idata)
    passes = trust.passes_as_posterior(builder.density, idata, fit)
    route = _first_route(builder, options, start_from, fit if passes else None)
    if not passes:
        trust.warn_if_corrected(route.belief, route.start, idata, fit)
    return route


def _first_route(
    builder: BeliefBuilder,
    options: RouteOptions,
    start_from: Callable[[Fit, Belief], State],
    fit: Fit,
) -> Route:
    """Return the first route that is not declined, or raise a ``ModelError`` with the reasons."""
    problem = builder.problem
    auto = options.method == "auto"
    reasons: list[str] = []
    for method in METHODS if auto else [options.method]:
        try:
            if auto and method == "moment":
                has_fit = fit is not None and not options.diffuses
                suitability.require_gaussian_shape(problem, builder.density, has_fit)
            belief, start = builder.best_of(method, fit, partial(start_from, fit))
            if auto and isinstance(belief, MomentMatching):
                assert isinstance(start, GaussianState)
                suitability.require_concave(belief, start)
                suitability.require_close(belief, start)
        except Declined as reason:
            reasons.append(f"Not {method}: {reason}.")
        else:
            return Route(belief, start, reasons)
    if problem.processes and options.method in ("auto", "sampling") and not options.diffuses:
        raise ModelError(
            f"The Gaussian process {problem.processes[0].name!r} cannot be learnt here: "
            f"{reasons[-1].removeprefix('Not sampling: ')} Write it with pm.gp.HSGP, whose "
            "coefficients can be drawn."
        )
    advice = "" if auto else " Use method='auto'."
    raise ModelError(f"method={options.method!r} cannot be used. {' '.join(reasons)}{advice}")


def kind_of(belief: Belief) -> str:
    """Return the name by which a ``BeliefBuilder`` makes such a belief."""
    return COLLAPSED if isinstance(belief, Collapsed) else belief.method


def route_for_censored(problem: Problem, options: RouteOptions, seed: int) -> Route:
    """Return the route to move to when the first censored outcome comes."""
    builder = BeliefBuilder(problem, options, censored=True)
    method = "moment" if options.diffuses or options.method == "moment" else "sampling"
    try:
        belief, start = builder.build(method, lambda belief: belief.start(seed, None))
    except (Declined, ModelError) as reason:
        raise ValueError(f"Censored outcomes need the {method} route, and {reason}.") from None
    cheaper = METHODS[: METHODS.index(method)]
    return Route(belief, start, [f"Not {x}: some outcomes are censored." for x in cheaper])


def with_more_arms(
    old: Belief, start: State, options: RouteOptions, table: object
) -> tuple[Belief, State]:
    """Return a belief of the same kind with rows added to its arm table, and its starting state."""
    builder = BeliefBuilder(old.problem.with_more_arms(table), options, old.takes_censored)
    try:
        return builder.build(kind_of(old), lambda belief: belief.adopt(old, start))
    except Declined as reason:
        raise ModelError(
            f"With these arms the {old.method} route no longer applies: {reason}. Declare the "
            "bandit with all its arms, and pass it this one's `history`."
        ) from None
