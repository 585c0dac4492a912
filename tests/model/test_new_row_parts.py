"""The small steps by which a new row is worked out, each on a case where its branches differ."""

from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.distributions.censored import CensoredRV
from scipy import stats

import pymc_arc as arc
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.arms import Table
from pymc_arc.model.arrays.origin import PlainArrays
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.inputs import Levels
from pymc_arc.model.new_row import averaged as quadrature
from pymc_arc.model.new_row import groups, indexed, pulls, ties
from pymc_arc.model.new_row.noise import Intractable, mean_over
from pymc_arc.model.new_row.partial import for_any_row, warn_of_row_potentials
from pymc_arc.model.new_row.trials import RowProbe, are_close
from pymc_arc.model.new_row.variables import row_variables
from pymc_arc.model.origin import Feature
from pymc_arc.model.source import Source
from tests.model.problems import problem_of
from tests.model.test_new_row_edits import LOWER, ROW, UPPER, X, Y, Z, lagged, view_of
from tests.model.test_row_noise import M, averaged, k, m, read, u, v, w

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


def frozen(view, graph):
    return evaluate(*view.freeze([graph]))[0]


# The view


def test_edits_reach_whatever_is_read_later_and_leave_the_source_as_it_was():
    with pm.Model(coords={"row": ROW}) as model:
        pm.Deterministic("twice", 2 * pm.Data("x", X) + pm.Data("z", Z))
        pm.Normal("y", model["twice"], observed=Y, dims="row")
    source = Source(model)
    before = {name: [*x] for name, x in vars(source).items() if isinstance(x, dict)}
    view, twice = pulls.row_view(source, ["y"]), source.model["twice"]
    view.add_datum("extra", Y)
    feature = view.add_feature("made", Feature(frozenset("x"), len), -X)
    view.replace({view.inputs["x"]: view.inputs["extra"]})
    view.replace({view.inputs["z"]: feature})
    assert_allclose(frozen(view, *view.read([twice])), 2 * Y - X)
    assert_allclose(frozen(view, view.by_row("y").leaves[0]), 2 * Y - X)
    assert_allclose(frozen(source, *source.read([twice])), 2 * X + Z)
    symbol = view.add_variable("counts", pm.Poisson.dist(1, size=(8, 2)), (8, 2), ("row", None))
    view.freeze_as(symbol, pt.ones((8, 2), "int64"))
    assert (symbol.dtype, symbol.type.shape) == ("int64", (None, 2)) and frozen(view, symbol).all()
    assert (view.dims("counts"), view.input_dims["y"]) == (("row", None), ("row",))
    assert view.by_row("counts").shape == (2,) and view.feature_recipes["made"].reads == {"x"}
    assert all([*vars(source)[name]] == x for name, x in before.items() if name[0] != "_")
    assert view.notes and not source.reading.notes


# What a pull is


def test_a_table_is_anything_but_a_name_or_a_flat_list():
    tables = [np.ones((2, 1)), {"x": [1]}, pd.DataFrame(), Table([], {})]
    assert all(map(pulls.is_table, tables))
    assert not any(map(pulls.is_table, ["arm", [1], (1,), range(2), pd.Index([1]), np.ones(2)]))


def test_a_variable_that_is_set_has_its_median_in_its_gaps_and_is_no_outcome():
    with pm.Model("inner") as model:
        pm.Flat("flat")
        dose = pm.Normal("dose", observed=[1, np.nan, 9, 2])
        pm.Normal("first", dose, observed=Y[:4]), pm.Normal("last", observed=Z)
    view = view_of(model, ["dose", "inner::dose", "flat"])
    assert view.set == ["inner::dose"] and view.data["inner::dose"].tolist() == [1, 2, 9, 2]
    for outcome in None, ["last", "first"]:
        assert pulls.outcome_names(view, outcome) == ["inner::first", "inner::last"]
    for outcome, message in [
        (["last", "dose"], "is set by the arms"),
        (["last", "flat"], "is improper"),
        (["last", "lats"], "not a random variable"),
        (["last", 1], "must be the name"),
        ([], "must be the name"),
    ]:
        with pytest.raises(arc.ModelError, match=message):
            pulls.outcome_names(view, outcome)
    with pytest.raises(arc.ModelError, match="observes nothing"):
        pulls.outcome_names(view_of(model, ["dose", "first", "last"]), None)


def test_arms_are_variables_only_if_all_are_observed_and_no_other_outcome_is_named():
    with pm.Model(coords={"arm": range(2)}) as model:
        mu = pm.Normal("outcome") + pm.Normal("outcome_")
        pm.Normal("a", mu, observed=Y), pm.Normal("b", mu, observed=Z)
    view, both = view_of(model), ["a", "b"]
    for arms, outcome in (both, None), (("b", "a"), "outcome__"), (both, both), (["a"], None):
        assert groups.are_variables(arms, outcome, view)
    for arms in "a", [], ["a", 1], ["a", "outcome"], ["arm"]:
        assert not groups.are_variables(arms, None, view)
    for arms, outcome in (both, "a"), (both, "outcome"), (["a"], "a"):
        assert not groups.are_variables(arms, outcome, view)


def test_each_group_keeps_its_own_family_even_under_a_wrapper():
    with pm.Model() as model:
        pm.Normal("a", 1, 2, observed=0.3), pm.Normal("b", 3, 4, observed=Y)
        pm.Laplace("c", 5, 6, observed=Y), pm.Poisson("count", 2, observed=[1, 2])
        pm.Normal("pair", observed=np.c_[Y, Z])
        pm.Censored("d", pm.Normal.dist(1, 2), -9, 9, observed=Y)
        pm.Censored("e", pm.Laplace.dist(5, 6), -8, 8, observed=Y)
    view = view_of(model)
    rows = [groups._one_row(view, x) for x in "abcde"]
    assert [groups._are_alike(x, y) for x, y in pairwise(rows)] == [True, False, False, False]
    assert groups._are_alike(rows[3], rows[3])
    outcome, y = groups.add_outcome(view, list("bca")), np.array([0.5, 1.5, 4.0])
    laws = stats.norm(3, 4), stats.laplace(5, 6), stats.norm(1, 2)
    [found] = evaluate(view.by_row(outcome).log_density(pt.constant(y)))
    assert_allclose(found, [law.logpdf(x) for law, x in zip(laws, y)])
    for other in "count", "pair":
        with pytest.raises(arc.ModelError, match="not of one shape, or not all counts"):
            groups.add_outcome(view_of(model), ["b", other])


def test_a_vector_that_labels_only_some_groups_must_be_in_their_order():
    with pm.Model(coords={"group": ["b", "x"]}) as model:
        mu = pm.Normal("mu", dims="group")
        pm.Normal("aside", observed=X)
        pm.Normal("a", mu[0], observed=Y), pm.Normal("b", mu[1], observed=Z)
    view = view_of(model)
    view.groups = ["a", "b"]
    assert groups.by_group(view, "mu", u) is u
    view.groups = ["b", "a"]
    with pytest.raises(arc.ModelError, match=r"order of the model, \['a', 'b'\]"):
        groups.by_group(view, "mu", u)


def test_dims_are_indexed_only_if_all_are_and_no_outcome_has_one():
    shop, day = ROW % 3, ROW // 4
    with pm.Model(coords={"shop": list("zab"), "day": [7, 6], "size": range(2)}) as model:
        a, b = pm.Normal("a", dims="shop"), pm.Normal("b", dims="day")
        pm.Normal("y", a[shop] + b[pm.Data("when", day)], observed=Y)
        pm.Normal("own", a, dims="shop")
        pm.Normal("again", a[shop.copy()], observed=Z), pm.Normal("other", a[2 - shop], observed=Z)
        pm.Normal("held", a[pm.Data("where", shop)], observed=Z)
        pm.Normal("bare", a[np.arange(3)]), pm.Normal("each", a[np.arange(3)], observed=Y[:3])
    source = Source(model)
    days, shops = indexed.indexes(source, ["day", "shop"], ["y", "again"], [])
    assert (days.datum, days.levels) == ("when", Levels([7, 6], positions=False, shown=True))
    assert (shops.datum, shops.levels) == (None, Levels(list("zab"), positions=True, shown=True))
    assert_array_equal([days.values, shops.values], [day, shop])
    assert indexed.indexes(source, "shop", "each", [])
    for arms in [], ["shop", "size"], ["shop", "nothing"], ["shop", 1], range(3):
        assert not indexed.indexes(source, arms, "y", [])
    for outcome in ["y", "own"], "bare":
        assert not indexed.indexes(source, ["shop"], outcome, [])
    for outcome in ["y", "again", "other"], ["y", "held"]:
        with pytest.raises(arc.ModelError, match="Several arrays index"):
            indexed.indexes(source, "shop", outcome, [])
    one, grid = indexed.as_table([days], "day"), indexed.as_table([days], ["day"])
    assert (one.labels, one.name, one.columns["when"].tolist()) == ([7, 6], "day", [0, 1])
    assert (grid.labels, grid.grid) == ([(7,), (6,)], ("day",))


# Gaps, masks and censoring


def test_a_variable_with_gaps_is_whole_again_and_freezes_to_its_past():
    with pm.Model() as model:
        pm.Normal("z", pm.Data("x", X), 2, observed=np.where(ROW == 2, np.nan, Z))
        pm.Normal("alone_observed", observed=Y)
    view = view_of(model)
    assert view.shapes["z"] == (8,) and list(view.observed) == ["z", "alone_observed"]
    assert_allclose(frozen(view, view.by_row("z").leaves[0]), X)
    given = {view.symbols["z_unobserved"]: np.array([40.0])}
    [past] = evaluate(*view.freeze([view.symbols["z"]]), given=given)
    assert_allclose(past, np.where(ROW == 2, 40, Z))


@pytest.mark.parametrize("picked", [ROW % 3 == 1, np.array([1, 4, 7]), np.arange(3)], ids=range(3))
def test_a_mask_in_one_parameter_is_dropped_there_and_in_what_is_read_later(picked):
    with pm.Model() as model:
        sd = pm.Deterministic("sd", (2 * pm.Data("x", X))[picked])
        pm.Normal("y", 1, sd, observed=Y[:3])
    for_any_row(view := view_of(model), "y")
    assert view.shapes["y"] == (8,)
    for graph in view.by_row("y").leaves[1], *view.read([view.model["sd"]]):
        assert_allclose(frozen(view, graph), 2 * X)


def test_a_bound_is_a_status_unless_the_mean_reads_it_or_the_user_names_it():
    def edited(upper, context=(), in_mean=False):
        with pm.Model() as model:
            x, top = pm.Data("x", X), upper()
            mean = x + pt.isinf(top) if in_mean else x
            pm.Censored("y", pm.Normal.dist(mean), LOWER, top, observed=pm.Data("seen", Y))
        view = pulls.row_view(Source(model, PlainArrays(None).with_inputs(["x"], context)), ())
        for_any_row(view, "y")
        return isinstance(view.by_row("y").op, CensoredRV), view.statuses

    def held():
        return pm.Data("top", UPPER.astype("float32"))

    def flagged():
        return pt.switch(pm.Data("out", ROW % 3 == 0), Y, np.inf)

    assert edited(held) == (False, {"top": "y"})
    assert edited(held, in_mean=True) == edited(flagged, ["out"]) == (True, {})
    assert edited(lambda: UPPER + 0 * pm.Normal("shift")) == (True, {})
    with pytest.raises(arc.ModelError, match="'top' only says which past rows"):
        edited(held, ["top"])


def test_a_potential_is_warned_of_through_a_feature_but_not_beside_a_masked_outcome():
    with pm.Model() as model:
        mean = pm.Normal("b") * np.log(X)
        pm.Normal("y", mean, observed=Y), pm.Potential("cut", -(mean**2))
    source = Source(model, PlainArrays({"x": X}), ["x"])
    view = pulls.row_view(source, ())
    warn_of_row_potentials(source, view, ["y"], ["z"])
    with pytest.warns(arc.SurpriseWarning, match="'cut' has terms"):
        warn_of_row_potentials(source, view, ["y"], ["x"])
    view.shapes["y"] = (9,)
    warn_of_row_potentials(source, view, ["y"], ["x"])


# Copies of an outcome


def test_an_outcomes_own_container_is_a_copy_however_few_its_numbers():
    with pm.Model() as model:
        seen = pm.Data("seen", [1, 2])
        pm.Poisson("y", seen, observed=[0, 1]), pm.Poisson("first", 3, observed=seen)
        pm.Poisson("doubled", 3, observed=2 * seen), pm.Poisson("unseen", 3)
    view = view_of(model)
    assert ties.observed_data_symbols(view, "first") == [view.inputs["seen"]]
    assert not any(ties.observed_data_symbols(view, x) for x in ("y", "doubled", "unseen", "no"))
    assert ties.tie_outcomes(view, ["y", "first"], ()) == ["first", "y"]


def test_outcomes_keep_an_order_that_serves_and_a_circle_is_refused():
    def order(a, c):
        with pm.Model() as model:
            pm.Normal("a", a, observed=X), pm.Normal("b", X.copy(), observed=Y)
            pm.Normal("c", c, observed=Z)
        return ties.tie_outcomes(view_of(model), list("abc"), ())

    assert order(0, 0) == list("abc") and order(Z.copy(), 0) == list("cab")
    with pytest.raises(arc.ModelError, match="none can come first"):
        order(Z.copy(), Y.copy())


def test_a_copy_may_be_a_feature_or_a_column_matrix():
    with pm.Model() as model:
        pm.Normal("first", observed=X)
        pm.Normal("z", np.log(X), observed=Z)
        pm.Normal("wide", pt.constant(3 * X[:, None]) + np.ones(2), observed=np.c_[Z, Y])
    new = np.array([0.4, 11.0, 2.0])
    for origin, name, expected in [
        (PlainArrays({"x": X}), "z", np.log(new)),
        (None, "wide", 3 * new[:, None] + np.ones(2)),
    ]:
        view = pulls.row_view(Source(model, origin), ())
        ties.tie_outcomes(view, ["first", name], ())
        [mean] = evaluate(view.by_row(name).leaves[0], given={view.symbols["first"]: new})
        assert_allclose(mean, expected)


def test_a_copy_needs_values_to_spare_and_round_ones_may_agree_by_chance():
    one, two = np.array([0, 2.0, 2, 0]), np.array([0, 2.0, 5, 0])
    assert ties._fitted("y", 3 * one, one) is None and ties._fitted("y", one, one).is_exact
    assert ties._fitted("y", 3 * two, two) == ("y", 1, 3, 0)
    assert ties._fitted("y", 9 - two, two) == ("y", 1, -1, 9)
    assert ties._fitted("y", 3 * two + 1, two) is ties._fitted("y", np.ones(8), X) is None

    def is_chance(observed, slope=1.0):
        copy, observed = ties._OutcomeCopy("y", slope=slope), np.array(observed)
        return ties._may_be_chance(copy, slope * observed, observed)

    assert is_chance([1, 0, 1, 1, 0]) and not is_chance([1, 0, 1, 1, 0, 1])  # 2⁵ < 50 < 2⁶
    assert not is_chance([1, 0.5]) and not is_chance([1, -7])
    assert is_chance([0, 1, 2] * 9, 0.5) and not is_chance([0, 1, 2], 1 / 3)


# A row's own latents


def test_a_potential_may_bear_on_a_rows_latents_only_under_a_mask():
    def found(potential, **options):
        with pm.Model() as model:
            b, noise = pm.Normal("b"), pm.Normal("noise", shape=8, **options)
            pm.Normal("y", b + noise, observed=Y)
            pm.Potential("first", -(b**2)), pm.Potential("second", potential(noise))
        return row_variables(view_of(model), ["y"])

    assert found(lambda x: x[X > 2]) == found(pt.sum, observed=Z) == ["noise"]
    with pytest.raises(arc.ModelError, match="the Potential 'second' bears on them"):
        found(pt.sum)
    with pytest.raises(arc.ModelError, match="its prior ties them together"):
        found(lambda x: x[X > 2], transform=pm.distributions.transforms.ordered, initval=ROW)


def test_a_peak_and_its_width_are_found_from_far_off_on_either_side():
    centre, sd = np.array([9.0, -0.3, -20.0]), np.array([0.01, 3.0, 0.5])
    start = pt.constant(np.zeros(3)), pt.constant(np.ones(3))
    found = evaluate(*quadrature._peak(lambda x: -(((x - centre) / sd) ** 2) / 2, *start))
    assert_allclose(found, [centre, sd])


def test_an_average_keeps_its_bounds_and_gives_each_parameter_its_own_place():
    outcome = pm.Gamma.dist(m + u, 3 * m)
    [average] = averaged({u: pm.HalfNormal.dist(2 * m)}, [outcome]).values()
    given = average.given(pt.constant([5.0, 7.0]))
    found = evaluate(*given.leaves, average.prior.parts[-1], given={m: M})
    assert_allclose(found, [M + np.array([5, 7]), 1 / (3 * M), 2 * M])
    low, high = evaluate(*map(pt.as_tensor, average.bounds()), given={m: M})
    assert (low == 0).all() and (high == np.inf).all() and average.name == "Gamma"
    for rv, moves in (pm.Uniform.dist(0, u), True), (pm.Uniform.dist(u, 9), True), (outcome, False):
        assert quadrature.moves_the_support(Distribution.read(rv, ()), u) == moves


@pytest.mark.parametrize(
    ("priors", "outcome", "why"),
    [
        ({k: pm.Poisson.dist(m)}, pm.Normal.dist(k), "one is a Poisson"),
        ({k: pm.Poisson.dist(m)}, pm.Binomial.dist(k + 1, 0.5), "one is a Poisson"),
        ({k: pm.Poisson.dist(m)}, pm.Binomial.dist(k, 1 / (2 + k)), "one is a Poisson"),
        ({u: pm.SkewNormal.dist(mu=m, sigma=1)}, pm.Normal.dist(u), "one is a SkewNormal"),
        ({u: pm.Gamma.dist(2, m)}, pm.Uniform.dist(0, u), "sets the outcome's bounds"),
        ({w: pm.Gamma.dist(2, np.ones(2))}, pm.Poisson.dist(w[:, 0]), "several numbers"),
        ({w: pm.Bernoulli.dist(np.ones(2) / 2)}, pm.Normal.dist(w[:, 0]), "several numbers"),
        ({u: pm.Gamma.dist(2, m), v: pm.Beta.dist(2, m)}, pm.Normal.dist(u, v), "over each"),
    ],
    ids=range(8),
)
def test_why_a_latent_cannot_be_averaged_out(priors, outcome, why):
    with pytest.raises(Intractable, match=why):
        averaged(priors, [outcome])


def test_a_vector_latent_has_a_draw_for_each_element_and_an_unnamed_one_leaves_a_reward():
    priors = {w: pm.Normal.dist(np.array([1.0, 2.0]), np.array([0.3, 0.4]))}
    [average] = averaged(priors, [pm.Normal.dist(m * w[:, 0] - w[:, 1], 0.5)]).values()
    assert_allclose(evaluate(*average.leaves, given={m: M}), [M - 2, np.sqrt(0.09 * M**2 + 0.41)])
    reward = mean_over(u * m, read({u: pm.Normal.dist(m, 1), v: pm.Cauchy.dist(0, 1)}))
    assert_allclose(evaluate(reward, given={m: M})[0], M**2)


# Rows that depend on each other


@cache
def large_inputs():
    with pm.Model() as model:
        mean = pm.Data("x", 1e4 * X) + pm.Normal("a", shape=3)[pm.Data("k", ROW % 3)]
        pm.Normal("y", pm.Normal("b") * mean + pm.Data("level", 5.0), observed=Y)
    return problem_of(model, {"x": [1e4, 3e4]}, context={"level": None})


def probe(make):
    layout = large_inputs().layout
    symbols = {x.name: x for x in [*layout.symbols, *large_inputs().symbols]} | layout.outcomes
    return RowProbe(layout, [2 * symbols["x"], make(**symbols)])


@pytest.mark.parametrize(
    ("make", "lag", "looks_ahead"),
    [
        (lambda x, **_: pt.log(-x), 0, False),
        (lambda k, **_: lagged(1.0 * k, 4), 4, False),
        (lambda x, y, **_: pt.stack([x, lagged(y, 3)], axis=1), 3, False),
        (lambda x, **_: lagged(x[::-1], 1)[::-1] + lagged(x, 2), 2, True),
        (lambda x, **_: lagged(pt.tanh(x), 5), 5, False),
        (lambda x, **_: lagged(x > 2e4, 5), 5, False),
        (lambda x, b, **_: ((b > 0.9) & (b < 1)) * lagged(x, 7), 7, False),
        (lambda x, b, **_: (b < 0.8) * lagged(x, 6), 6, False),
    ],
    ids=range(8),
)
def test_a_lag_is_found_in_any_input_at_any_scale_and_rate(make, lag, looks_ahead):
    assert probe(make).memory() == (lag, looks_ahead)


def test_rows_are_separable_unless_their_order_or_their_number_matters():
    assert probe(lambda x, k, b, **_: x * k + b).are_separable(set())
    for make in (
        lambda x, **_: x - x[-1],
        lambda x, **_: x / x.shape[0],
        lambda x, **_: pt.tanh(x) - pt.tanh(x).mean(),
    ):
        assert not probe(make).are_separable(set())
    with pytest.raises(ValueError, match="number of rows is fixed"):
        probe(lambda b, **_: b * pt.ones(5)).are_separable({5})


def test_made_up_rows_vary_but_keep_whole_numbers_and_what_all_rows_share():
    own, scaled = probe(lambda x, **_: x).tables(50)
    assert 1e4 <= own["x"].min() < own["x"].max() <= 3.3e4 and len({*own["x"]}) == 50
    assert 1 / 3 <= scaled["x"].min() < scaled["x"].max() <= 1.1
    for table in own, scaled:
        assert [{*table[x]} for x in ("k", "level", "y")] == [{0, 1, 2}, {5}, {0, 1}]


def test_arrays_are_close_by_each_entry_and_a_little_of_the_largest():
    b = np.array([-1e6, 0, 1, np.nan, np.inf])
    assert are_close(b + np.array([1e-3, 1e-7, 0, 0, 0]), b)
    assert not any(are_close(b + x * np.eye(5)[i], b) for i, x in [(0, 0.1), (1, 1e-5)])
    assert not are_close(np.array([2e-20]), np.array([1e-20]))
