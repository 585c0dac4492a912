"""Choose the cheapest way to hold a model's posterior that is accurate."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np

from pymc_arc.beliefs.collapsed import suitability as collapsing
from pymc_arc.beliefs.collapsed.belief import Collapsed
from pymc_arc.beliefs.conjugate.closed_form import conjugate_belief
from pymc_arc.beliefs.drift import DIFFUSIONS, Drift
from pymc_arc.beliefs.moment import suitability
from pymc_arc.beliefs.moment.belief import Moment
from pymc_arc.beliefs.moment.general import General
from pymc_arc.beliefs.moment.single_index import SingleIndex
from pymc_arc.beliefs.protocol import Belief, Declined, Fit, State
from pymc_arc.beliefs.sampling.belief import Sampling
from pymc_arc.checks import means, trust
from pymc_arc.checks.restrictions import checked_gauge
from pymc_arc.errors import ModelError
from pymc_arc.graphs.program import Announced
from pymc_arc.model.density import Density
from pymc_arc.model.fits import read_users_fit
from pymc_arc.model.problem import Problem
from pymc_arc.model.reward import Averaging, ExpectedReward
from pymc_arc.model.values import whole_number

METHODS = ("conjugate", "moment", "sampling")
COLLAPSED = "collapsed"  # The sampling route's way of drawing only the hyperparameters.


class RouteOptions(NamedTuple):
    """What the user asked of the route."""

    method: str
    drift: str | None  # "forgetting", or for a LinearDrift "diagonal" or "full".
    draws: int | None
    sampler_options: Mapping[str, Any]
    progressbar: bool
    compile: Literal["auto"] | bool

    @classmethod
    def checked(
        cls, method: Any, drift: Any, draws: Any, sampler_options: Any, progressbar: bool, mode: Any
    ) -> "RouteOptions":
        if drift is not None and not isinstance(drift, Drift):
            raise ModelError(f"`drift` must be a Forgetting or a LinearDrift; got {drift!r}.")
        if method != "auto" and method not in METHODS:
            raise ModelError(f"`method` must be one of {('auto', *METHODS)}; got {method!r}.")
        if isinstance(mode, bool | np.bool_):
            mode = bool(mode)
        elif not (isinstance(mode, str) and mode == "auto"):
            raise ModelError(f"`compile` must be 'auto', True or False; got {mode!r}.")
        draws = None if draws is None else whole_number(draws, "draws", 50)
        kind = None if drift is None else drift._kind
        return cls(method, kind, draws, dict(sampler_options or {}), progressbar, mode)

    @property
    def diffuses(self) -> bool:
        return self.drift in DIFFUSIONS


class Route(NamedTuple):
    belief: Belief
    start: State
    reasons: list[str]  # Why each cheaper route was passed over.


class Builder:
    """Builds the beliefs of one problem."""

    def __init__(self, problem: Problem, options: RouteOptions, censored: bool = False) -> None:
        """With ``censored``, only beliefs that read the model's own log-density will do."""
        self.problem, self._options, self._censored = problem, options, censored
        is_shown = options.compile and options.progressbar
        self._mode = Announced(options.compile) if is_shown else options.compile

    @cached_property
    def density(self) -> Density:
        return Density(self.problem, self._mode)

    def _unchecked(self, method: str, averaging: Averaging) -> Belief:
        options = self._options
        rewards = ExpectedReward(self.problem, self._mode, averaging)
        if self.problem.processes and method != COLLAPSED:
            raise Declined(f"{self.problem.processes[0].name!r} is a Gaussian process")
        if method == "conjugate":
            return conjugate_belief(rewards, options.drift)
        if method != "moment" and options.diffuses:
            raise Declined("LinearDrift needs a Gaussian belief; use Forgetting")
        if method == COLLAPSED:
            hierarchy = collapsing.hierarchy_of(rewards, self.density)
            if not self.problem.processes:
                collapsing.require_gain(hierarchy)
            return Collapsed(rewards, hierarchy, options.draws, options.progressbar)
        if method == "sampling":
            asked = options.draws, options.sampler_options, options.progressbar
            return Sampling(rewards, self.density, *asked)
        belief: Belief
        try:
            if self._censored:
                raise Declined("some outcomes are censored")
            belief = SingleIndex(rewards, self.density, options.drift)
        except Declined:
            belief = General(rewards, self.density, options.diffuses)
        belief.progressbar = options.progressbar
        return belief

    def build(self, method: str, start_of: Callable[[Belief], State]) -> tuple[Belief, State]:
        """A belief whose expected reward draws from its start bear out, or ``Declined``."""
        belief = self._unchecked(method, Averaging.FORMULA)
        start = start_of(belief)
        means.require_outcome_means(belief, start)
        while (sound := means.borne_out(belief, start)) is not belief.rewards.averaging:
            belief = self._unchecked(method, sound)
        belief.takes_censored = self._censored or belief.method == "sampling"
        if self.problem.restrictions:
            belief.gauge = checked_gauge(belief, start)
        return belief, start

    def best_of(
        self, method: str, fit: Fit, start_of: Callable[[Belief], State]
    ) -> tuple[Belief, State]:
        """The sampling route draws only the hyperparameters where it has to, or gains by that."""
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
    problem: Problem, options: RouteOptions, seed: int, idata: Any, admit: Callable[[Belief], Any]
) -> Route:
    """A fit is the start only if it passes as one of this model. An exact route needs none."""
    trust.require_described(problem)
    builder = Builder(problem, options)

    def start_from(fit: Fit, belief: Belief) -> State:
        if isinstance(
            belief, Moment
        ):  # A policy may refuse its size before the fit, which is slow.
            admit(belief)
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
    builder: Builder, options: RouteOptions, start_from: Callable[..., State], fit: Fit
) -> Route:
    auto, problem, reasons = options.method == "auto", builder.problem, []
    for method in METHODS if auto else [options.method]:
        try:
            if auto and method == "moment":
                has_fit = fit is not None and not options.diffuses
                suitability.require_gaussian_shape(problem, builder.density, has_fit)
            belief, start = builder.best_of(method, fit, partial(start_from, fit))
            if auto and isinstance(belief, Moment):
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
    """Return the name by which a ``Builder`` makes such a belief."""
    return COLLAPSED if isinstance(belief, Collapsed) else belief.method


def route_for_censored(problem: Problem, options: RouteOptions, seed: int) -> Route:
    """Return the route to move to when the first censored outcome comes."""
    builder, why = Builder(problem, options, True), "some outcomes are censored"
    method = "moment" if options.diffuses or options.method == "moment" else "sampling"
    try:
        belief, start = builder.build(method, lambda belief: belief.start(seed, None))
    except (Declined, ModelError) as reason:
        raise ValueError(f"Censored outcomes need the {method} route, and {reason}.") from None
    return Route(belief, start, [f"Not {x}: {why}." for x in METHODS[: METHODS.index(method)]])


def with_more_arms(
    old: Belief, start: State, options: RouteOptions, table: Any
) -> tuple[Belief, State]:
    builder = Builder(old.problem.with_more_arms(table), options, old.takes_censored)
    try:
        return builder.build(kind_of(old), lambda belief: belief.adopt(old, start))
    except Declined as reason:
        raise ModelError(
            f"With these arms the {old.method} route no longer applies: {reason}. Declare the "
            "bandit with all its arms, and pass it this one's `history`."
        ) from None
