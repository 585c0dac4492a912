"""The parts of a likelihood: points, limits, laws and observations, against SciPy."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_arc as arc
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.density import Density, LogDensity
from pymc_arc.model.distribution import Distribution, last_axis_length
from pymc_arc.model.export import conditioned_model
from pymc_arc.model.marginals import conditional_marginal
from pymc_arc.model.observations import Rows
from pymc_arc.model.pointwise import earlier_data, pointwise
from pymc_arc.model.reward import ExpectedReward, no_finite_mean, require_finite
from pymc_arc.model.support import ABOVE_ZERO, HUGE, OutcomeLimits, Support
from tests.model.problems import problem_of


def with_arms(declare, **terms):
    with pm.Model(coords={"arm": ["b", "a"]}) as model:
        declare()
    return problem_of(model, **terms)


def rows_of(arm, *values, weight=1.0):
    count = len(arm)
    weights = np.full(count, weight)
    return Rows(np.array(arm), np.zeros((count, 0)), values, weights, np.arange(count))


# Densities


def test_a_nan_is_no_density_and_an_unused_branch_spoils_no_gradient(monkeypatch):
    monkeypatch.setattr("pymc_arc.model.density._CHUNK", 2)
    flat = pt.tensor(shape=(2,))
    graph = pt.switch(flat[0] > 0, flat[0] * pt.sqrt(flat[0]), -flat[0]) + pt.log(flat[1])
    points = np.array([[4.0, 2], [9, 1], [1, 5], [-3, 4], [1, -1]])
    values, slopes = LogDensity(graph, flat, [], 1, False)(points, gradient=True)
    assert_allclose(values, [8 + np.log(2), 27, 1 + np.log(5), 3 + np.log(4), -np.inf])
    assert_allclose(slopes[:4], [[3, 0.5], [4.5, 1], [1.5, 0.2], [-1, 0.25]])


@pytest.fixture(scope="module")
def mixed():
    def declare():
        shares, count = pm.Dirichlet("shares", [2, 3, 4]), pm.Poisson("count", 3)
        free = pm.Flat("free")
        child, wide = pm.Normal("child", free), pm.Normal("wide", 50, 200, dims="arm")
        pm.Normal("y", shares[0] + count + child + wide, dims="arm")

    return Density(with_arms(declare))


@pytest.mark.slow
def test_a_point_has_a_span_for_each_unknown_on_its_unconstrained_scale(mixed):
    assert mixed.spans == [range(2), range(2, 3), range(3, 4), range(4, 5), range(5, 7)]
    assert mixed.size == 7 and not mixed.continuous and not mixed.differentiable
    count = mixed.split(np.arange(7.0))["count"]
    assert count == 2 and count.dtype.kind == "i"
    assert_allclose(mixed.constrain(mixed.initial_point[None])[0], [np.array([2, 3, 4]) / 9])
    assert_allclose(mixed.initial_point[2:], [3, 0, 0, 50, 50])
    assert mixed.initial_widths[2] == 1
    assert_allclose(mixed.initial_widths[4:], [3, 600, 600], rtol=0.23)


@pytest.mark.slow
def test_only_continuous_unknowns_with_drawable_parents_have_prior_draws(mixed):
    points = mixed.partial_prior_draws(60, np.random.default_rng(0))
    assert np.isnan(points).all(axis=0).tolist() == [0, 0, 1, 1, 1, 0, 0]
    assert stats.kstest(points[:, 5:].ravel(), stats.norm(50, 200).cdf).pvalue > 0.01
    assert mixed.prior_draws(2, np.random.default_rng(0)) is None


@pytest.mark.slow
@pytest.mark.parametrize("tilt", [0.0, 0.01])
def test_flat_priors_are_refused_only_along_a_direction_that_the_data_leave_free(tilt):
    def declare():
        x = np.array([1.0, 2, 4, 7])
        fine, b = pm.Flat("fine"), pm.Flat("b", dims="arm")
        pm.Normal("past", fine + b[0] * 1e4 * x + b[1] * (x + tilt * x**2), observed=x**0.5)
        pm.Normal("y", b + pm.Normal("proper"), dims="arm")

    density = Density(with_arms(declare))
    if tilt:
        density.require_proper()
    else:
        with pytest.raises(arc.ModelError, match="'b' has an improper prior"):
            density.require_proper()


def test_a_start_moves_its_noise_to_the_data_and_ignores_an_empty_variable():
    def declare():
        b, noise = pm.Normal("b", 5, dims="arm"), pm.HalfFlat("noise")
        pm.Normal("past", 0, noise, observed=np.exp(9) * np.tile([1, -1], 10))
        pm.Normal("none", b[0], observed=np.zeros(0))
        pm.Normal("y", b, dims="arm")

    density = Density(with_arms(declare))
    assert_allclose(density.initial_point, [5, 5, 9])
    assert density.start_names == ["b", "noise", "past", "none"]
    terms = evaluate(*density.start_terms, given={density.flat: density.initial_point})
    assert_allclose(terms, [2 * stats.norm.logpdf(0), 9, 20 * (stats.norm.logpdf(1) - 9), 0])


@pytest.fixture(scope="module")
def funnel():
    def declare():
        b = pm.Normal("b", dims="arm")
        count = pm.Poisson("count", pt.exp(b), dims="arm")
        pm.Normal("y", count - b, 2, dims="arm")
        for name in "y_history_", "y_history", "yield":
            pm.Normal(name, b[0], observed=[1.0])

    return with_arms(declare, outcome=["count", "y"], reward="y", optional="y")


def test_elements_are_by_point_node_and_arm_and_follow_the_earlier_outcome(funnel):
    rng = np.random.default_rng(1)
    points, count, y = (
        rng.normal(size=(4, 2)),
        rng.poisson(2, (3, 2)) * 1.0,
        rng.normal(size=(3, 2)),
    )
    first, second = Density(funnel).elements(points, [count, y], [])
    assert_allclose(first, stats.poisson(np.exp(points[:, None])).logpmf(count))
    assert_allclose(second, stats.norm(count - points[:, None], 2).logpdf(y))


def test_plain_rows_are_observed_under_a_free_name_and_weighted_ones_are_a_potential(funnel):
    values = np.array([3.0, 0, 1]), np.array([0.5, np.nan, -1])
    model = conditioned_model(funnel, rows_of([1, 0, 0], *values))
    seen = {x.name: evaluate(model.rvs_to_values[x])[0].tolist() for x in model.observed_RVs[-2:]}
    assert seen == {"count_history": [3, 0, 1], "y_history__": [0.5, -1]} and not model.potentials
    model = conditioned_model(funnel, rows_of([1, 0, 0], *values, weight=np.array([1, 2, 1.0])))
    assert [x.name for x in model.potentials] == ["count_history"]
    assert [earlier_data(funnel, x) for x in funnel.outcomes] == [[], ["y_history", "y_history_"]]


@pytest.mark.slow
def test_an_added_outcome_stands_for_all_past_data_of_its_own_shape():
    rng = np.random.default_rng(1)
    past = np.array([[0.3, 1.0], [2.0, -1.0], [0.0, 0.5]])

    def declare():
        b = pm.Normal("b", shape=(2, 2))
        pm.MvNormal("pair", b[0], np.eye(2), observed=past)
        pm.MvNormal("a_history", b[1], np.eye(2), observed=past[:1])
        pm.Normal("single", b[0], observed=past)
        pm.MvNormal("y", b, 4 * np.eye(2), dims=("arm", "part"))

    with pm.Model(coords={"arm": ["b", "a"], "part": [0, 1]}) as model:
        declare()
    problem, b = problem_of(model, reward=lambda y: y[:, 0]), rng.normal(size=(3, 2, 2))
    found = pointwise(problem, 0, [b], rows_of([1, 0], past[1:]))
    assert_array_equal(found.observed, y := past[[0, 1, 2, 0, 1, 2]])
    law = stats.norm(b[:, [0, 0, 0, 1, 1, 0]], np.c_[[1, 1, 1, 1, 2, 2]])
    assert_allclose(found.log_likelihood, law.logpdf(y).sum(axis=-1))


def test_an_earned_reward_counts_a_gap_as_zero_and_an_infinite_one_gets_fitting_advice(funnel):
    ys = [np.array([[1.0, 2]]), np.array([[np.nan, 3.5]])]
    assert ExpectedReward(funnel).earned([np.zeros((1, 2))], ys, ()).tolist() == [[0, 3.5]]
    with pytest.raises(arc.ModelError, match="arm 'a' is infinite or undefined. Use.*be enough"):
        require_finite(np.array([[[1, np.nan], [np.inf, 1]]]), funnel)
    message = str(no_finite_mean(funnel, 0, ", as its tail is heavy", data_may_help=False))
    assert "'b' is infinite or undefined, as its" in message and "enough" not in message


def test_a_lone_observation_is_one_row_of_its_distribution():
    def declare():
        b = pm.Normal("b", dims="arm")
        pm.MvNormal("lone", b * pm.Data("x", 3.0), np.eye(2), observed=[1.0, 2])
        pm.Censored("cut", pm.Normal.dist(b), 0, 5, observed=[1.0, 2])
        pm.Normal("y", b, dims="arm")

    problem = with_arms(declare)
    distribution, values = problem.observed_distribution("lone")
    [mean] = evaluate(distribution.parts[0], given={problem.symbols[0]: np.array([1.0, -2])})
    assert values.tolist() == [[1, 2]] and mean.tolist() == [[3, -6]]
    assert problem.observed_distribution("cut") is None


# Distributions


def test_a_distribution_knows_its_own_kind():
    normal = pm.Normal.dist(np.zeros(2))
    custom = pm.CustomDist.dist(np.zeros(2), logp=lambda y, mu: -((y - mu) ** 2))
    curve = pm.Interpolated.dist(np.arange(3.0), np.array([0, 1.0, 0]))
    rvs = [
        normal,
        pm.Censored.dist(normal, 0, 1),
        pm.Mixture.dist([0.5] * 2, normal),
        custom,
        curve,
    ]
    found = [Distribution.read(x, ()) for x in rvs]
    assert [x.is_plain for x in found] == [1, 0, 0, 0, 0]
    assert [x.is_mixture + 2 * x.is_custom for x in found] == [0, 0, 1, 2, 0]
    assert found[0].has_cdf and not found[3].has_cdf
    assert not conditional_marginal(found[3], False).components


def test_a_last_axis_is_measured_where_its_length_is_not_declared():
    x = pt.tensor(shape=(None, 3))
    assert last_axis_length(pt.concatenate([x, x], axis=1)[:, pt.arange(x.shape[1] + 1)]) == 4


def test_new_leaves_go_to_their_own_parts_in_order():
    rv = pm.Censored.dist(pm.Normal.dist(0.0, 1.0), 0.0, 1.0)
    leaves = [pt.constant(np.array(x)) for x in ([1.0, 2], [3.0], [-1.0, 0], [4.0])]
    found = Distribution.read(rv, ()).with_leaves(leaves)
    assert found.leaves == leaves
    [logs] = evaluate(found.log_density(pt.constant([-1.0, 3.0])))
    assert_allclose(logs, [stats.norm(1, 3).logcdf(-1), stats.norm(2, 3).logpdf(3)], rtol=1e-6)


def test_a_draw_has_its_own_rows_leaves_and_one_leaf_may_serve_all_rows():
    found = Distribution.read(pm.Binomial.dist(pt.lvector(), pt.dvector()), ())
    for n, p, expected in ([5], [1.0, 0, 1], [5, 0, 5]), ([2, 7, 4], [1.0], [2, 7, 4]):
        drawn = found.sample([np.array(n), np.array(p)], 3, np.random.default_rng(0))
        assert drawn.tolist() == expected and drawn.dtype == float


@pytest.mark.parametrize(
    ("make", "kind", "ends", "law"),
    [
        (lambda: pm.Gamma.dist(3.0, 2.0), "log", (0, np.inf), stats.gamma(3, scale=0.5)),
        (lambda: pm.Beta.dist(3.0, 2.0), "logodds", (0, 1), stats.beta(3, 2)),
        (lambda: pm.Uniform.dist(-1.0, 4.0), "real", (-1, 4), stats.uniform(-1, 5)),
    ],
)
def test_a_law_has_the_scale_bounds_centre_and_density_of_its_distribution(make, kind, ends, law):
    [part] = conditional_marginal(Distribution.read(make(), ()), False).components
    found = part.law(*part.parameters)
    graphs = found.low, found.high, found.centre, found.log_density(pt.constant([0.25]))
    numbers = [x.item() for x in evaluate(*map(pt.as_tensor, graphs))]
    assert found.kind == kind
    assert_allclose(numbers, [*ends, law.mean(), law.logpdf(0.25)], rtol=1e-6)


def test_a_mixture_has_no_mean_or_rule_unless_each_component_has():
    custom = pm.CustomDist.dist(0.0, logp=lambda y, mu: -((y - mu) ** 2))
    rv = pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(), custom])
    found = conditional_marginal(Distribution.read(rv, ()), False)
    assert found.mean is None and not found.components


# Support

where = "Row {}: ".format


def limits_of(low, high, shown=True, total=np.nan):
    return OutcomeLimits(*map(np.array, (low, high, shown, total)))


@pytest.fixture(scope="module")
def real():
    return Support("y", Distribution.read(pm.Normal.dist(), ()), [], [])


@pytest.mark.parametrize(
    ("low", "high", "y", "words"),
    [
        (ABOVE_ZERO, HUGE, 0, "above 0"),
        (2, HUGE, 1, "of 2 or more"),
        (-HUGE, 3, 4, "of 3 or less"),
        (ABOVE_ZERO, 3, 4, "between 0 and 3"),
        (2, 3, 1, "from 2 to 3"),
        (-HUGE, HUGE, 1e101, "of magnitude below 1e100"),
        (2, 3, np.nan, "from 2 to 3"),
    ],
)
def test_a_refusal_gives_the_range_of_its_own_row(real, low, high, y, words):
    with pytest.raises(ValueError, match=f"^Row 1: 'y' .* must be a finite number {words}.$"):
        real.check(np.array([9, y]), limits_of([9, low], [9, high]), where)


def test_an_element_that_is_not_shown_may_be_anything_and_becomes_a_gap(real):
    limits = limits_of([[0]], 5, [[True, False], [False, True], [True, True]]).take([1, 0])
    assert limits.low.shape == (1, 1)
    found = real.check(np.array([[-9.0, 2], [3, 4]]), limits, where)
    assert_array_equal(found, [[np.nan, 2], [3, np.nan]])
    with pytest.raises(ValueError, match="Row 1: 'y' is missing"):
        real.check(np.array([[-9.0, 2], [np.nan, 4]]), limits, where)


def test_shares_add_up_to_one_as_far_as_five_decimals_can():
    support = Support("y", Distribution.read(pm.Dirichlet.dist(np.ones(3)), (3,)), [], [])
    assert not support.is_interval
    with pytest.raises(ValueError, match="Row 1: 'y' must add up to 1, not to 0.999"):
        support.check(np.array([[0.33333] * 3, [0.333] * 3]), support.limits([]), where)


def test_a_bound_that_moves_is_left_to_the_density_at_any_conceivable_value(monkeypatch):
    monkeypatch.setattr("pymc_arc.model.support._CHUNK", 6)
    top, low, idle = pt.dscalar(), pt.dvector(), pt.dvector()
    uniform = Distribution.read(pm.Uniform.dist(low, top), ())
    support = Support("y", uniform, [top], [low, idle])
    values = [np.array([0.0, 1, 2, 3, 0]), np.zeros(5)]
    limits = support.limits(values)
    assert not support.is_interval and support.limits.reads == {low}
    assert_array_equal(limits.low, values[0])
    assert limits.high == HUGE

    def check(*y):
        support.require_density(np.array(y), values, lambda: [np.array([2.0, 1, 9, 4, 20])], where)

    check(1, 15, np.nan, 8, 3)
    with pytest.raises(ValueError, match="Row 3: 'y' cannot be 21"):
        check(1, 15, np.nan, 21, 3)


def test_a_rate_with_an_unknown_beside_its_exposure_may_always_have_events():
    a, b, exposure = pt.dscalar(), pt.dscalar(), pt.dvector()
    for rate, high in (a * exposure, [0, HUGE]), (a * exposure + b, HUGE), ((a - 1) ** 2, HUGE):
        support = Support("y", Distribution.read(pm.Poisson.dist(rate), ()), [a, b], [exposure])
        assert (support.limits([np.array([0.0, 2])]).high == high).all() and support.is_interval
