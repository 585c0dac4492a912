"""How a model of its past rows is read as one of a new row, where no two things are alike."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.distributions.censored import CensoredRV

import pymc_arc as arc
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.new_row.partial import for_any_row, warn_of_row_potentials
from pymc_arc.model.new_row.pulls import row_view
from pymc_arc.model.new_row.ties import tie_outcomes
from pymc_arc.model.new_row.variables import proxies, row_variables
from pymc_arc.model.source import Source
from tests.families import gaussian_posterior

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
RNG = np.random.default_rng(0)
X, Z, Y = RNG.uniform(1, 3, (3, 8))


def means(found, context=None):
    return found.summary(context)["mean"].to_numpy()


def regression(x, y, sd=1.0):
    """The posterior mean of the slopes, under standard normal priors."""
    x, size = np.array(x) / np.reshape(sd, (-1, 1)), np.shape(x)[1]
    return gaussian_posterior(np.zeros(size), np.eye(size), x, np.array(y) / sd, 1.0)[0]


def view_of(model, named=()):
    return row_view(Source(model), named)


# Groups and indexes


@pytest.mark.slow
@pytest.mark.both_versions
def test_three_groups_in_three_orders_each_keep_their_noise_and_their_entry():
    sds, past = {"a": 0.5, "b": 2.0, "c": 1.3}, {"a": Y[:1], "b": Y[1:5], "c": Y[5:]}
    with pm.Model(coords={"group": list("cxba")}) as model:
        mu = pm.Normal("mu", dims="group")
        for name, sd in sds.items():
            pm.Normal(
                name, mu[np.full(len(past[name]), "cxba".index(name))], sd, observed=past[name]
            )
    new = {"arm": list("abac"), "outcome": [4.0, -2.0, 1.0, 6.0]}
    groups = [*"abbbbccc", *new["arm"]]
    flags = np.array(groups)[:, None] == np.array(list("bca"))
    expected = regression(flags, np.r_[Y, new["outcome"]], [sds[x] for x in groups])
    for reward in "outcome", "mu":
        found = arc.Bandit(model, list("bca"), reward=reward, random_seed=0)
        found.update_many(new)
        assert_allclose(means(found), expected)


def test_a_group_whose_last_row_alone_differs_is_refused():
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=2)
        pm.Normal("a", mu[0], observed=Y)
        pm.Normal("b", mu[1], [1, 1, 2], observed=Y[:3])
    with pytest.raises(arc.ModelError, match="The rows of 'b' have different parameters"):
        arc.Bandit(model, ["a", "b"], random_seed=0)


def test_a_grid_is_labelled_in_the_order_asked_for_whatever_holds_its_indexes():
    shelf, day = np.array([2, 0, 1, 1, 2, 0, 2, 2]), np.array([1, 1, 0, 1, 0, 0, 1, 1])
    with pm.Model(coords={"shelf": ["top", "low", "mid"], "day": [7, 6]}) as model:
        a = pm.Normal("a", dims=("shelf", "day"))
        pm.Normal("y", a[pm.Data("place", shelf), day], observed=Y)
    found = arc.Bandit(model, ("day", "shelf"), random_seed=0)
    found.update((6, "top"), 5.0)
    a = regression(np.eye(6)[np.r_[2 * shelf + day, 1]], np.r_[Y, 5]).reshape(3, 2)
    expected = {
        (d, s): a[i, j] for j, d in enumerate([7, 6]) for i, s in enumerate(["top", "low", "mid"])
    }
    assert found.summary()["mean"].to_dict() == pytest.approx(expected)


def test_an_index_that_has_each_label_once_in_another_order():
    with pm.Model(coords={"shelf": list("abc")}) as model:
        pm.Normal("y", pm.Normal("a", [1, 2, 4], dims="shelf")[np.array([1, 2, 0])])
    assert_allclose(means(arc.Bandit(model, "shelf", outcome="y", random_seed=0)), [1, 2, 4])


# Copies of an outcome's data

COPIES = {
    "failures": (np.array([3, 5, 5, 3, 0, 3, 5, 5]) / 7, lambda n: 9 - n),
    "a multiple": (np.array([3, 5, 5, 3, 0, 3, 5, 5]), lambda n: n / 7),
    "a line": (X, lambda n: 4 - 2.5 * n),
    "a reciprocal": (X, lambda n: 3 / n + 1),
    "an inverse root": (X, lambda n: 2 / np.sqrt(n)),
    "a square": (X, lambda n: n**2 - 5),
    "a centred log": (X, lambda n: 2 * np.log(n) - 1),
}


def tied(first, array, named=()):
    """Return the order of three outcomes, and their view. The first declared uses the array."""
    with pm.Model() as model:
        pm.Normal("y", array(), observed=Y)
        pm.Normal("other", observed=Z[: len(first)])
        pm.Normal("first", observed=first)
    view = view_of(model, named)
    return tie_outcomes(view, ["y", "other", "first"], named), view


@pytest.mark.parametrize("name", COPIES)
def test_a_copy_follows_new_values_of_its_outcome_and_comes_after_it(name):
    (first, make), new = COPIES[name], np.array([0.4, 11.0])
    order, view = tied(first, lambda: make(first))
    assert order.index("first") < order.index("y")
    [mean] = evaluate(view.by_row("y").leaves[0], given={view.symbols["first"]: new})
    assert_allclose(mean, make(new))


def test_what_is_named_or_may_fit_by_chance_is_no_copy():
    two = np.tile([1.37, 4.21], 4)  # A line in two values is anything at all.
    assert tied(two, lambda: 2 * two + 1)[0][0] == "y"
    assert tied(X, lambda: np.r_[X[:-1], 2.0])[0][0] == "y"
    assert tied(X, lambda: pm.Data("x", X), ["x"])[0][0] == "y"
    assert tied(X, lambda: pm.Data("x", X))[0][0] != "y"


def test_whole_numbers_in_a_line_are_a_copy_once_chance_is_under_one_in_fifty():
    """With two distinct outcomes to spare, the chance is 1 / (1 + the largest)²."""
    likely, unlikely = np.tile([1, 2, 4, 6], 2), np.tile([1, 2, 4, 7], 2)
    assert tied(unlikely, lambda: 2.0 * unlikely + 1)[0][0] != "y"
    with pytest.warns(arc.SurpriseWarning, match="stays fixed"):
        assert tied(likely, lambda: 2.0 * likely + 1)[0][0] == "y"


def test_a_copy_that_fits_two_outcomes_is_refused():
    with pytest.raises(arc.ModelError, match=r"follows the data of \['other', 'first'\]"):
        tied(2 * Z, lambda: Z)


# Gaps, masks and censoring


def test_each_variable_with_gaps_keeps_its_values_in_their_rows_and_its_place():
    z, y = np.where(np.arange(8) % 3 == 0, np.nan, Z), np.where(np.arange(8) == 1, np.nan, Y)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("z", observed=z) * pm.Data("x", X), observed=y)
        pm.Normal("last", observed=X)
    view = view_of(model)
    assert list(view.observed) == list(view.distributions) == ["z", "y", "last"]
    assert_array_equal([view.observed["z"], view.observed["y"]], [z, y])


ROW = np.arange(8)
UPPER, LOWER = np.where(ROW % 3 == 0, Y, np.inf), np.where(ROW == 4, Y, -np.inf)


@pytest.mark.parametrize(
    ("lower", "upper", "is_kept"),
    [
        (LOWER, UPPER, False),
        (LOWER, None, False),
        (0.0, UPPER, True),
        (LOWER, 5.0, True),
        (None, np.where(ROW == 1, 5.0, UPPER), True),
        (None, Y, True),
    ],
    ids=range(6),
)
def test_a_new_row_keeps_its_censoring_unless_both_bounds_only_mark_past_rows(
    lower, upper, is_kept
):
    with pm.Model() as model:
        pm.Censored("y", pm.Normal.dist(pm.Normal("b") * pm.Data("x", X)), lower, upper, observed=Y)
    for_any_row(view := view_of(model), "y")
    assert isinstance(view.by_row("y").op, CensoredRV) == is_kept


def test_fixed_places_that_repeat_or_index_an_unknown_are_no_mask():
    for whole, places in ("x", [1, 1, 4]), ("x", [4, 1, 2]), ("a", [1, 2, 4]), ("a", [0, 1, 2]):
        with pm.Model() as model:
            pm.Data("x", X), pm.Normal("a", shape=8)
            pm.Normal("y", model[whole][np.array(places)], observed=Y[:3])
        view = view_of(model)
        before = view.distributions["y"]
        for_any_row(view, "y")
        assert view.distributions["y"] is before


def test_a_potential_that_picks_rows_or_reads_no_arm_column_draws_no_warning():
    with pm.Model() as model:
        b, x, z = pm.Normal("b"), pm.Data("x", X), pm.Data("z", Z)
        pm.Normal("y", b * x + z, observed=Y)
        pm.Potential("picked", -((b * x)[X > 2] ** 2))
        pm.Potential("of_z", -((b * z) ** 2))
    source = Source(model)
    warn_of_row_potentials(source, row_view(source, ()), ["y"], ["x"])
    with pytest.warns(arc.SurpriseWarning, match="'of_z' has terms"):
        warn_of_row_potentials(source, row_view(source, ()), ["y"], ["x", "z"])


# The variables that a row has for itself


def test_a_rows_variables_are_found_through_each_other_and_not_by_their_length():
    with pm.Model() as model:
        summed, picked = pm.Normal("summed", shape=8), pm.Normal("picked", shape=8)
        deep = pm.Normal("deep", summed.sum(), shape=8)
        near = pm.Normal("near", deep + picked[pm.Data("group", ROW // 3)])
        pm.Normal("test", deep, observed=Z), pm.Normal("age", observed=X)
        pm.Normal("dose", deep, observed=X + Z)
        pm.Normal("y", near, pm.HalfNormal("spread", shape=8), observed=Y)
    view = view_of(model, ["test", "age", "dose"])
    assert (found := row_variables(view, ["y"])) == ["deep", "near", "spread"]
    assert proxies(view, ["age", "test"], found) == ["test"]


def test_with_one_row_its_variables_are_told_by_their_dim_or_their_data():
    with pm.Model(coords={"row": [0], "other": [0]}) as model:
        terms = [
            pm.Normal("shared", shape=1),
            pm.Normal("by_dim", dims="row"),
            pm.Normal("elsewhere", dims="other"),
            pm.Normal("by_data", pm.Data("x", X[:1])),
        ]
        pm.Normal("y", sum(terms), observed=Y[:1], dims="row")
    assert row_variables(view_of(model), ["y"]) == ["by_dim", "by_data"]


# Rows that look back


def lagged(x, lag):
    return pt.concatenate([pt.zeros(lag), x])[:-lag]


def test_a_faint_lag_of_a_context_is_noticed_beside_a_shorter_one_of_the_arm():
    with pm.Model() as model:
        x, z = pm.Data("x", X), pm.Data("z", Z)
        pm.Normal("y", pm.Normal("b") * (x + lagged(x, 1) + 1e-4 * lagged(z, 5)), observed=Y)
    found = arc.Bandit(model, {"x": [0.0, 2.0]}, random_seed=0)
    found.update(1, 3.0, {"z": 40.0})
    stock = np.r_[X, 2] + np.r_[0, X] + 1e-4 * np.r_[np.zeros(5), Z[:4]]
    [b] = regression(stock[:, None], np.r_[Y, 3])
    assert_allclose(means(found, {"z": 1}), b * (np.array([0, 2]) + 2 + 1e-4 * Z[4]), rtol=1e-9)


def test_a_lag_that_is_only_in_the_noise_is_noticed():
    with pm.Model() as model:
        x = pm.Data("x", X)
        pm.Normal("y", pm.Normal("b") * x, 1 + lagged(x, 2), observed=Y)
    found = arc.Bandit(model, {"x": [1.0, 2.0]}, random_seed=0)
    found.update_many({"x": [2.0, 1.0, 2.0], "y": [9.0, -4.0, 5.0]})
    x = np.r_[X, 2, 1, 2]
    [b] = regression(x[:, None], np.r_[Y, 9, -4, 5], 1 + np.r_[0, 0, x[:-2]])
    assert_allclose(means(found), [b, 2 * b])
