"""The order in which routes are tried, and what each is given. Stand-ins spare the fitting."""

from types import SimpleNamespace as Fake
from unittest.mock import Mock

import numpy as np
import pytest

import pymc_arc as arc
from pymc_arc.beliefs.moment.state import Matched
from pymc_arc.beliefs.protocol import Declined
from pymc_arc.engine import routes
from pymc_arc.engine.routes import BeliefBuilder, RouteOptions
from pymc_arc.graphs.program import Announced

AUTO = RouteOptions("auto", None, None, {}, False, False)
PLAIN, PROCESS = Fake(processes=[], restrictions=None), Fake(processes=[Fake(name="f")])


def test_options_are_kept_as_plain_values_of_their_own():
    given = {"tune": 5}
    found = RouteOptions.checked("moment", arc.Forgetting(3), 60.0, given, False, np.True_)
    given.clear()
    assert found == ("moment", "forgetting", 60, {"tune": 5}, False, True) and found.compile is True
    kinds = None, "forgetting", "diagonal", "full"
    assert [AUTO._replace(drift=x).diffuses for x in kinds] == [False, False, True, True]


@pytest.mark.parametrize(
    ("name", "value"), [("method", "collapsed"), ("drift", 0.9), ("compile", 1), ("compile", "no")]
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(arc.ModelError, match=f"`{name}` must be"):
        RouteOptions.checked(**AUTO._asdict() | {name: value})


@pytest.fixture
def parts(monkeypatch):
    """Each kind of belief and each check is replaced by one that records its calls."""
    parts = Mock()
    kinds = "conjugate_belief Collapsed Sampling SingleIndex GeneralMoment"
    for name in f"{kinds} Density ExpectedReward collapsing suitability trust means".split():
        monkeypatch.setattr(routes, name, getattr(parts, name))
    return parts


@pytest.mark.parametrize("compile", [False, True, "auto"])
@pytest.mark.parametrize("progressbar", [False, True])
def test_compiling_is_announced_only_where_progress_is_shown(compile, progressbar, parts):
    builder = BeliefBuilder(PLAIN, AUTO._replace(compile=compile, progressbar=progressbar))
    assert builder.density is builder.density
    [(_, mode)] = [x.args for x in parts.Density.call_args_list]
    assert isinstance(mode, Announced) if compile and progressbar else mode is compile


def test_each_kind_of_belief_is_given_the_users_options(parts):
    options = RouteOptions("auto", "forgetting", 70, {"tune": 5}, True, False)
    builder, rewards = BeliefBuilder(PLAIN, options), parts.ExpectedReward.return_value
    *_, moment = (builder._unchecked(x, None) for x in ("conjugate", "sampling", "moment"))
    parts.conjugate_belief.assert_called_once_with(rewards, "forgetting")
    parts.Sampling.assert_called_once_with(rewards, builder.density, 70, {"tune": 5}, True)
    parts.SingleIndex.assert_called_once_with(rewards, builder.density, "forgetting")
    assert moment.progressbar is True
    for problem, gains_asked in (PROCESS, 0), (PLAIN, 1):
        BeliefBuilder(problem, options)._unchecked("collapsed", None)
        assert parts.collapsing.require_gain.call_count == gains_asked
        assert parts.Collapsed.call_args.args[2:] == (70, True)
    for kind in routes.METHODS:
        with pytest.raises(Declined, match="'f' is a Gaussian process"):
            BeliefBuilder(PROCESS, options)._unchecked(kind, None)
    with pytest.raises(Declined, match="needs a Gaussian belief"):
        BeliefBuilder(PLAIN, AUTO._replace(drift="full"))._unchecked("collapsed", None)


def test_the_general_gaussian_serves_for_censored_outcomes_and_where_one_predictor_does_not(parts):
    general = parts.GeneralMoment.return_value
    assert BeliefBuilder(PLAIN, AUTO, censored=True)._moment(None) is general
    parts.SingleIndex.side_effect = Declined("no")
    assert BeliefBuilder(PLAIN, AUTO._replace(drift="full"))._moment(None) is general
    assert [x.args[-1] for x in parts.GeneralMoment.call_args_list] == [False, True]


@pytest.mark.parametrize(
    ("kind", "censored", "takes"),
    [("moment", False, False), ("moment", True, True), ("sampling", False, True)],
)
def test_a_belief_is_built_again_until_its_averaging_is_sound(kind, censored, takes, parts):
    builder = BeliefBuilder(PLAIN, AUTO, censored)
    builder._unchecked = lambda kind, averaging: Fake(
        method=kind, rewards=Fake(averaging=averaging)
    )
    parts.means.audited_averaging.side_effect = ["second", "third", "third"]
    belief, start = builder.build(kind, lambda belief: "start")
    assert (belief.rewards.averaging, belief.takes_censored, start) == ("third", takes, "start")
    parts.means.require_outcome_means.assert_called_once()


@pytest.mark.parametrize(
    ("problem", "method", "asked", "fit", "gains", "tried"),
    [
        (PROCESS, "sampling", "sampling", "fit", False, ["collapsed"]),
        (PROCESS, "moment", "auto", None, True, ["moment"]),
        (PLAIN, "sampling", "auto", None, True, ["collapsed", "sampling"]),
        (PLAIN, "sampling", "auto", None, False, ["sampling"]),
        (PLAIN, "sampling", "auto", "fit", True, ["sampling"]),
        (PLAIN, "sampling", "sampling", None, True, ["sampling"]),
    ],
)
def test_collapsing_is_tried_for_a_process_or_where_the_choice_is_ours(
    problem, method, asked, fit, gains, tried, parts
):
    builder = BeliefBuilder(problem, AUTO._replace(method=asked))
    builder.build = Mock(side_effect=[Declined("no")] * (len(tried) - 1) + ["built"])
    parts.collapsing.may_gain.return_value = gains
    assert builder.best_of(method, fit, None) == "built"
    assert [x.args[0] for x in builder.build.call_args_list] == tried


def declining(problem, moment=None):
    def best_of(method, fit, start_of):
        if method == "moment" and moment:
            return moment
        raise Declined(f"no {method}")

    return Fake(problem=problem, density=None, best_of=best_of)


@pytest.mark.parametrize(
    ("problem", "options", "ending"),
    [
        (PLAIN, {}, "no conjugate. Not moment: no moment. Not sampling: no sampling.$"),
        (PLAIN, {"method": "moment"}, "used. Not moment: no moment. Use method='auto'.$"),
        (PROCESS, {}, "'f' cannot be learnt here: no sampling. Write it"),
        (PROCESS, {"method": "sampling"}, "'f' cannot be learnt here: no sampling. Write it"),
        (PROCESS, {"method": "moment"}, "Use method='auto'.$"),
        (PROCESS, {"drift": "full"}, "Not sampling: no sampling.$"),
    ],
)
def test_when_no_route_serves_the_reasons_and_the_way_out_are_given(
    problem, options, ending, parts
):
    with pytest.raises(arc.ModelError, match=ending):
        routes._first_route(declining(problem), AUTO._replace(**options), print, None)


@pytest.mark.parametrize(
    ("options", "fit", "has_fit"),
    [({}, None, False), ({}, "fit", True), ({"drift": "full"}, "fit", False)],
)
def test_a_gaussian_is_checked_only_if_it_was_not_asked_for(options, fit, has_fit, parts):
    built = Mock(routes.MomentMatching), Mock(Matched)
    builder, options = declining(PLAIN, built), AUTO._replace(**options)
    asked = routes._first_route(builder, options._replace(method="moment"), print, fit)
    assert asked == (*built, []) and not parts.suitability.mock_calls
    assert routes._first_route(builder, options, print, fit)[2] == ["Not conjugate: no conjugate."]
    parts.suitability.require_gaussian_shape.assert_called_once_with(PLAIN, None, has_fit)
    parts.suitability.require_concave.assert_called_once_with(*built)
    parts.suitability.require_close.assert_called_once_with(*built)


@pytest.mark.parametrize("passes", [False, True])
def test_a_fit_is_started_from_only_if_it_passes_and_size_is_refused_first(
    passes, parts, monkeypatch
):
    belief, options = Mock(routes.MomentMatching), AUTO._replace(method="moment")
    belief.start = parts.start
    monkeypatch.setattr(routes, "read_users_fit", lambda *_: "fit")
    monkeypatch.setattr(BeliefBuilder, "build", lambda _, kind, start: (belief, start(belief)))
    parts.trust.passes_as_posterior.return_value = passes
    routes.choose_route(PLAIN, options, 7, "idata", parts.admit)
    parts.start.assert_called_once_with(7, "fit" if passes else None)
    assert [x[0] for x in parts.mock_calls if x[0] in ("admit", "start")] == ["admit", "start"]
    assert parts.trust.warn_if_corrected.called != passes
    parts.trust.require_priors_match_logp.assert_called_once_with(PLAIN)


@pytest.mark.parametrize(
    ("options", "method", "cheaper"),
    [
        ({}, "sampling", ["conjugate", "moment"]),
        ({"drift": "forgetting"}, "sampling", ["conjugate", "moment"]),
        ({"method": "moment"}, "moment", ["conjugate"]),
        ({"drift": "diagonal"}, "moment", ["conjugate"]),
    ],
)
def test_censored_outcomes_are_drawn_unless_a_gaussian_is_needed(
    options, method, cheaper, monkeypatch
):
    def build(builder, kind, start_of):
        return (kind, builder._censored), start_of(Fake(start=lambda *x: x))

    monkeypatch.setattr(BeliefBuilder, "build", build)
    reasons = [f"Not {x}: some outcomes are censored." for x in cheaper]
    options = AUTO._replace(**options)
    assert routes.route_for_censored(PLAIN, options, 7) == ((method, True), (7, None), reasons)
    monkeypatch.setattr(BeliefBuilder, "build", Mock(side_effect=Declined("it is odd")))
    with pytest.raises(ValueError, match=f"need the {method} route, and it is odd"):
        routes.route_for_censored(PLAIN, options, 7)


@pytest.mark.parametrize(("kind", "censored"), [("collapsed", False), ("sampling", True)])
def test_more_arms_keep_the_kind_of_belief_and_its_start(kind, censored, monkeypatch):
    def build(builder, kind, start_of):
        return builder.problem, kind, builder._censored, start_of(Fake(adopt=lambda *x: x))

    old = Mock(routes.Collapsed if kind == "collapsed" else routes.Sampling, method="sampling")
    old.problem, old.takes_censored = Fake(with_more_arms=str.upper), censored
    monkeypatch.setattr(BeliefBuilder, "build", build)
    assert routes.with_more_arms(old, 0, AUTO, "rows") == ("ROWS", kind, censored, (old, 0))
    monkeypatch.setattr(BeliefBuilder, "build", Mock(side_effect=Declined("it is odd")))
    with pytest.raises(arc.ModelError, match="sampling route no longer applies: it is odd"):
        routes.with_more_arms(old, 0, AUTO, "rows")
