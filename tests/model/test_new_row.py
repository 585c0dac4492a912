"""What a pull is, in models that have no dimension of arms and no pm.Data for them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from tests.families import gaussian_posterior

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
RNG = np.random.default_rng(0)
SHELF, RAIN, Y = np.arange(30) % 3, RNG.normal(size=30), RNG.normal(size=30)
QUIET = {"random_seed": 0, "progressbar": False}


def means(found, context=None):
    return found.summary(context)["mean"].to_numpy()


def regression(x, y):
    """The posterior mean of the slopes, under standard normal priors and noise."""
    size = np.shape(x)[1]
    mean, _ = gaussian_posterior(np.zeros(size), np.eye(size), np.array(x), np.array(y), 1.0)
    return mean


# A variable for each group


def two_groups():
    with pm.Model() as model:
        base = pm.Normal("base")
        pm.Normal("control", base, observed=Y[:10])
        pm.Normal("variant", base + pm.Normal("lift"), observed=Y[10:])
    return model


def test_a_pull_is_one_more_row_of_its_variable(tmp_path):
    found = arc.Bandit(
        two_groups(), ["variant", "control"], reward=lambda outcome: 2 * outcome, random_seed=0
    )
    found.update("variant", 1.0)
    found.update("control", {"control": 2.0})
    found.update_many({"arm": ["control", "variant"], "control": [3, None], "variant": [None, 4]})
    is_variant = np.r_[np.arange(30) >= 10, 1, 0, 0, 1]
    base, lift = regression(np.c_[np.ones(34), is_variant], np.r_[Y, 1, 2, 3, 4])
    assert_allclose(means(found), [2 * (base + lift), 2 * base])
    again = arc.Bandit(found.to_model(), ["variant", "control"], random_seed=0)
    assert_allclose(2 * means(again), means(found))
    found.save(tmp_path / "state")
    twin = arc.Bandit(two_groups(), ["control", "variant"], random_seed=0)
    assert_allclose(2 * means(twin.restore(tmp_path / "state", relearn=True))[::-1], means(found))
    fit = found.posterior(10, log_likelihood=True)
    assert sorted(fit["observed_data"]["outcome"].values) == sorted(np.r_[Y, 1, 2, 3, 4])
    with pytest.raises(ValueError, match="'variant' has a value, but is not the arm pulled"):
        found.update("control", {"variant": 1.0})


def test_groups_with_one_count_each_are_conjugate():
    with pm.Model() as model:
        for name, k in {"a": 3, "b": 8}.items():
            pm.Binomial(name, 20, pm.Beta(f"p_{name}", 1, 1), observed=k)
    found = arc.Bandit(model, ["a", "b"], **QUIET)
    found.update("a", 10)
    assert found.method == "conjugate"
    assert_allclose(means(found), [20 * 14 / 42, 20 * 9 / 22])


@pytest.mark.parametrize("labels", [["control", "variant"], None])
def test_a_reward_by_group_follows_the_order_of_the_arms(labels):
    with pm.Model(coords={"group": labels or range(2)}) as model:
        p = pm.Beta("p", 1, 1, dims="group")
        pm.Binomial("control", 98, p[0], observed=9), pm.Binomial("variant", 98, p[1], observed=39)
    assert_allclose(
        means(arc.Bandit(model, ["control", "variant"], reward="p", random_seed=0)), [0.1, 0.4]
    )
    if labels:
        assert_allclose(
            means(arc.Bandit(model, labels[::-1], reward="p", random_seed=0)), [0.4, 0.1]
        )
    else:
        with pytest.raises(arc.ModelError, match="List the arms in the order of the model"):
            arc.Bandit(model, ["variant", "control"], reward="p", random_seed=0)


def test_groups_whose_past_was_censored():
    with pm.Model() as model:
        for name, last in {"a": 2.0, "b": 9.0}.items():
            life = pm.Exponential.dist(pm.Gamma(f"rate_{name}", 20, 20))
            pm.Censored(name, life, None, [np.inf, last], observed=[1.0, last])
    found = arc.Bandit(model, ["a", "b"], method="moment", **QUIET)
    assert_allclose(means(found), [23 / 20, 30 / 20], rtol=0.02)


@pytest.mark.slow
@pytest.mark.both_versions
def test_groups_of_different_families():
    rng = np.random.default_rng(1)
    with pm.Model() as model:
        pm.Normal("a", pm.Normal("m"), observed=[1.0])
        pm.Exponential("b", pm.Gamma("rate", 9, 9), observed=[2.0])
    fit = {"m": stats.norm(0.5, 0.5**0.5), "rate": stats.gamma(10, scale=1 / 11)}
    draws = {name: (("chain", "draw"), x.rvs((1, 4000), rng)) for name, x in fit.items()}
    posterior = pytest.importorskip("xarray").Dataset(draws)
    found = arc.Bandit(model, ["a", "b"], idata={"posterior": posterior}, **QUIET)
    found.update_many({"arm": ["a", "b"], "outcome": [-1.0, 0.5]})
    assert_allclose(means(found), [0, 11.5 / 10], atol=0.04)


def test_groups_with_predictors_are_refused_and_one_variable_serves():
    with pm.Model() as model:
        b = pm.Normal("b", shape=2)
        pm.Normal("control", b[0] * RAIN[:10], observed=Y[:10])
        pm.Normal("variant", b[1] * RAIN[10:], observed=Y[10:])
    with pytest.raises(arc.ModelError, match="different parameters.*one variable"):
        arc.Bandit(model, ["control", "variant"], random_seed=0)
    group = (np.arange(30) >= 10).astype(int)
    with pm.Model() as model:
        mean = pm.Normal("b", shape=2)[pm.Data("group", group)] * pm.Data("rain", RAIN)
        pm.Normal("y", mean, observed=Y)
    found = arc.Bandit(model, {"group": [0, 1]}, random_seed=0)
    assert_allclose(means(found, {"rain": 1}), regression(np.eye(2)[group] * RAIN[:, None], Y))


# A dimension that only a parameter has


@pytest.mark.parametrize("held", [np.asarray, lambda x: pm.Data("place", x)], ids=["array", "Data"])
@pytest.mark.parametrize("data", [None, {"shelf": SHELF + 1, "code": SHELF}], ids=["", "data"])
def test_an_arm_is_a_new_row_at_its_index(held, data):
    with pm.Model(coords={"shelf": ["low", "middle", "top"], "row": range(30)}) as model:
        level, slope = pm.Normal("a", dims="shelf"), pm.Normal("b", dims="shelf")
        index = held(SHELF)
        pm.Normal("y", level[index] + slope[index] * pm.Data("rain", RAIN), observed=Y, dims="row")
    found = arc.Bandit(model, "shelf", data=data, random_seed=0)
    found.update_many({"shelf": ["top"], "rain": [2.0], "y": [1.0]})
    found.update_many(found.history)
    flags, rain = np.eye(3)[np.r_[SHELF, 2, 2]], np.r_[RAIN, 2, 2][:, None]
    m = regression(np.c_[flags, flags * rain], np.r_[Y, 1, 1])
    assert_allclose(means(found, {"rain": 3}), m[:3] + 3 * m[3:])
    assert found.summary({"rain": 3}).index.equals(pd.Index(["low", "middle", "top"], name="shelf"))


def test_an_indexed_dimension_whose_labels_are_numbers():
    with pm.Model(coords={"shelf": [2, 10, 0]}) as model:
        pm.Normal("y", pm.Normal("a", dims="shelf")[SHELF], observed=Y)
    found = arc.Bandit(model, "shelf", random_seed=0)
    found.update_many({"shelf": [10, 0], "y": [3.0, 4.0]})
    found.update_many(found.history)
    assert_allclose(
        means(found), regression(np.eye(3)[np.r_[SHELF, 1, 2, 1, 2]], np.r_[Y, 3, 4, 3, 4])
    )
    assert found.choose(available=[10]).inputs == {"shelf": 10}
    priced = arc.Bandit(model, "shelf", reward=lambda shelf, y: shelf * y, random_seed=0)
    assert_allclose(means(priced), regression(np.eye(3)[SHELF], Y) * [2, 10, 0])


def test_an_index_with_one_row_for_each_label():
    with pm.Model(coords={"shelf": list("abc")}) as model:
        pm.Normal("y", pm.Normal("a", dims="shelf")[np.arange(3)], observed=Y[:3])
    assert_allclose(means(arc.Bandit(model, "shelf", random_seed=0)), Y[:3] / 2)


def test_a_grid_of_indexed_dimensions():
    day = np.arange(30) % 2
    with pm.Model(coords={"shelf": list("abc"), "day": ["sat", "sun"]}) as model:
        pm.Normal("y", pm.Normal("a", dims=("shelf", "day"))[SHELF, day], observed=Y)
    found = arc.Bandit(model, ("shelf", "day"), random_seed=0)
    found.update_many({"shelf": ["c"], "day": ["sat"], "y": [4.0]})
    assert_allclose(means(found), regression(np.eye(6)[np.r_[2 * SHELF + day, 4]], np.r_[Y, 4]))


def test_two_indexes_of_a_dimension_are_refused_and_a_table_serves():
    def model(held):
        with pm.Model(coords={"team": list("abc")}) as model:
            skill = pm.Normal("skill", dims="team")
            pm.Normal(
                "y", skill[held("home", SHELF)] - skill[held("away", SHELF[::-1])], observed=Y
            )
        return model

    with pytest.raises(arc.ModelError, match="Several arrays index.*table"):
        arc.Bandit(model(lambda name, x: x), "team", random_seed=0)
    m = regression(np.eye(3)[SHELF] - np.eye(3)[SHELF[::-1]], Y)
    found = arc.Bandit(model(pm.Data), {"home": ["a", "b"]}, random_seed=0)
    assert_allclose(means(found, {"away": "c"}), m[:2] - m[2])


# Observed variables that are set, shown or left out


def causal(z=RAIN):
    with pm.Model() as model:
        confounder = pm.Normal("z", pm.Normal("m"), observed=z)
        x = pm.Normal("x", confounder, observed=SHELF)
        pm.Normal("y", pm.Normal("b") * x + confounder, observed=Y)
    return model


def test_an_arm_sets_an_observed_variable_and_its_cause_is_shown_given_or_noise():
    def expected(z, more):
        m, b = regression(
            np.vstack([[[1, 0]] * 30, np.c_[0 * SHELF, SHELF], *more[0]]),
            np.r_[RAIN, Y - RAIN, more[1]],
        )
        return b * np.array([0, 2]) + (m if z is None else z)

    shown = arc.Bandit(causal(), {"x": [0, 2]}, reward="y", random_seed=0)
    shown.update(1, {"z": 1.0, "y": 4.0})
    assert_allclose(means(shown), expected(None, ([[1, 0], [0, 2]], [1, 3])), atol=0.01)
    given = arc.Bandit(causal(), {"x": [0, 2]}, context={"z": None}, random_seed=0)
    given.update(1, 4.0, {"z": 1.0})
    assert_allclose(means(given, {"z": 5}), expected(5, ([[0, 2]], [3])))
    unseen = arc.Bandit(causal(), {"x": [0, 2]}, outcome="y", random_seed=0)
    unseen.update(1, 4.0)
    assert_allclose(means(unseen), expected(None, ([[0.5**0.5, 2**0.5]], [8**0.5])))
    with pytest.raises(arc.ModelError, match="'x' is set by the arms"):
        arc.Bandit(causal(), {"x": [0, 2]}, outcome=["x", "y"], reward="y", random_seed=0)


@pytest.mark.parametrize("data", [None, {"x": RAIN}], ids=["", "data"])
def test_an_arm_also_sets_a_copy_of_its_variable(data):
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("m"), observed=RAIN)
        pm.Normal("y", pm.Normal("b") * RAIN, observed=Y)
    found = arc.Bandit(model, {"x": [1, 2]}, data=data, random_seed=0)
    assert_allclose(means(found), regression(RAIN[:, None], Y) * [1, 2])


def test_a_potential_with_a_term_for_each_row_is_warned_of():
    with pm.Model() as model:
        mean = pm.Normal("b") * pm.Data("x", RAIN)
        pm.Normal("y", mean, observed=abs(Y))
        pm.Potential("cut", -pm.logcdf(pm.Normal.dist(), mean))
    with pytest.warns(arc.SurpriseWarning, match="'cut' has terms for the past rows"):
        arc.Bandit(model, {"x": [1, 2]}, method="moment", **QUIET)


def test_a_context_that_is_a_noisy_reading_tells_of_its_latent():
    with pm.Model() as model:
        true = pm.Normal("true", shape=30)
        pm.Normal("z", true, 0.5, observed=RAIN)
        pm.Normal("y", pm.Normal("b") * pm.Data("x", SHELF) + true, 0.8**0.5, observed=Y)
    found = arc.Bandit(model, {"x": [0, 2]}, context={"z": None}, random_seed=0)
    found.update(1, 3.0, {"z": 1.0})
    [b] = regression(np.r_[SHELF, 2][:, None], np.r_[Y - 0.8 * RAIN, 2.2])
    assert_allclose(means(found, {"z": 2}), [1.6, 1.6 + 2 * b])


def test_a_variable_that_a_transform_constrains_tells_of_its_parents():
    with pm.Model(coords={"arm": ["a"]}) as model:
        m, above = pm.Normal("m"), pm.distributions.transforms.Interval(0.0, None)
        pm.Normal("censored", m, transform=above, initval=1.0)
        pm.Normal("y", m, dims="arm")
    found = arc.Bandit(model, "arm", outcome="y", method="moment", **QUIET)
    assert_allclose(means(found), np.pi**-0.5, atol=0.04)


def test_an_imputed_covariate_is_an_unknown_of_its_own_row_only():
    z = np.where(SHELF == 0, np.nan, RAIN)
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Normal("b") * pm.Data("x", SHELF + 1) + pm.Normal("z", observed=z), observed=Y
        )
    found = arc.Bandit(model, {"x": [1, 2]}, context={"z": None}, random_seed=0)
    found.update(1, 3.0, {"z": 1.0})
    weight = np.r_[np.where(np.isnan(z), 0.5**0.5, 1), 1]
    [b] = regression(
        (np.r_[SHELF + 1, 2] * weight)[:, None], np.r_[Y - np.nan_to_num(z), 2] * weight
    )
    assert_allclose(means(found, {"z": 4}), b * np.array([1, 2]) + 4)


@pytest.mark.parametrize("arms", [{"shelf": [0, 1, 2]}, "place"], ids=["table", "dimension"])
def test_an_outcome_with_missing_values(arms):
    y = np.where(np.arange(30) < 4, np.nan, Y)
    with pm.Model(coords={"place": range(3)}) as model:
        pm.Normal("y", pm.Normal("a", dims="place")[pm.Data("shelf", SHELF)], observed=y)
    found = arc.Bandit(model, arms, random_seed=0)
    found.update(2, 5.0)
    assert_allclose(means(found), regression(np.eye(3)[np.r_[SHELF[4:], 2]], np.r_[Y[4:], 5]))
    assert [x.name for x in found.to_model().free_RVs] == ["a"]


@pytest.mark.parametrize(
    "pick",
    [lambda x, on: x[on], lambda x, on: x[np.flatnonzero(on)], lambda x, on: x[pm.Data("on", on)]],
    ids=range(3),
)
def test_a_mask_picks_only_among_past_rows(pick):
    on = SHELF > 0
    with pm.Model() as model:
        pm.Normal("y", pick(pm.Normal("b") * pm.Data("rain", RAIN), on), observed=Y[on])
    found = arc.Bandit(model, {"rain": [1.0, 2.0]}, random_seed=0)
    assert_allclose(means(found), regression(RAIN[on, None], Y[on]) * [1, 2])


# Copies of an outcome's data


def funnel(clicks, trials):
    with pm.Model() as model:
        seen = pm.Binomial("clicks", 500, pm.Beta("p", 1, 1, shape=2), observed=clicks())
        pm.Binomial("buys", trials(model, seen), pm.Beta("q", 1, 1, shape=2), observed=[1, 0])
        pm.Deterministic("rate", model["q"])
    return arc.Bandit(model, ["a", "b"], reward="rate", **QUIET)


@pytest.mark.parametrize(
    ("clicks", "trials", "past"),
    [
        (lambda: [90, 80], lambda model, seen: [90, 80], 90),
        (lambda: [90, 80], lambda model, seen: pm.Data("n", [90, 80]), 90),
        (lambda: pm.Data("n", [2, 1]), lambda model, seen: model["n"], 2),
        (lambda: [2, 1], lambda model, seen: seen, 2),
    ],
    ids=range(4),
)
@pytest.mark.mostly_slow
def test_a_copy_of_an_outcome_is_that_outcome(clicks, trials, past):
    found = funnel(clicks, trials)
    found.update("a", {"clicks": 40, "buys": 20})
    assert_allclose(means(found)[0], 22 / (past + 42), rtol=0.02)


def test_small_numbers_that_agree_are_refused_and_a_data_container_keeps_them():
    with pytest.raises(arc.ModelError, match="may or may not be that outcome.*pm.Data"):
        funnel(lambda: [2, 1], lambda model, seen: [2, 1])
    found = funnel(lambda: [2, 1], lambda model, seen: pm.Data("n", [2, 1]))
    found.update("a", {"clicks": 40, "buys": 2})
    assert_allclose(means(found)[0], 4 / 6)


@pytest.mark.parametrize(
    "made", [lambda n: n / 99, np.sqrt, lambda n: 3 * np.log(n)], ids=["scaled", "root", "log"]
)
@pytest.mark.mostly_slow
def test_a_formula_of_an_outcome_that_is_declared_later(made):
    with pm.Model() as model:
        pm.Normal("spend", pm.Normal("b", shape=2) * made(np.array([200, 190])), observed=[1, 2])
        pm.Poisson("orders", [200, 200], observed=[200, 190])
    found = arc.Bandit(model, ["a", "b"], reward="b", **QUIET)
    found.update("a", {"orders": 260, "spend": 3.0})
    expected = regression(made(np.array([[200], [260]])), [1, 3])
    assert_allclose(means(found)[0], expected, rtol=0.01)


def test_trials_that_all_succeeded_stay_fixed_with_a_warning():
    with pm.Model() as model:
        pm.Binomial("got", [137, 212], pm.Beta("p", 1, 1, shape=2), observed=[137, 212])
        pm.Binomial("clicks", [137, 212], pm.Beta("q", 1, 1, shape=2), observed=[31, 25])
    with pytest.warns(arc.SurpriseWarning, match="stays fixed"):
        found = arc.Bandit(model, ["a", "b"], reward="q", random_seed=0)
    found.update("a", {"got": 70, "clicks": 30})
    assert_allclose(means(found)[0], 62 / 276)


def test_round_numbers_in_proportion_stay_fixed_with_a_warning():
    with pytest.warns(arc.SurpriseWarning, match="may or may not be that outcome.*stays fixed"):
        found = funnel(lambda: [20, 40], lambda model, seen: [100, 200])
    found.update("a", {"clicks": 40, "buys": 2})
    assert_allclose(means(found)[0], 4 / 202)


# Refusals, and their advice


def test_a_column_of_two_data_is_ambiguous_and_a_frame_tells_which():
    with pm.Model(coords={"channel": ["tv", "web"]}) as model:
        x, lag = (pm.Data(name, np.ones((1, 2)), dims=("week", "channel")) for name in ("x", "lag"))
        pm.Normal("y", ((x + lag) * pm.Normal("b", [1, 2], dims="channel")).sum(-1))
    arms = pd.DataFrame({"web": [0.0, 1.0], "tv": [1.0, 0.0]})
    with pytest.raises(arc.ModelError, match=r"'web' is ambiguous.*\{'x': frame\}"):
        arc.Bandit(model, arms, outcome="y", random_seed=0)
    assert_allclose(
        means(arc.Bandit(model, {"x": arms}, outcome="y", random_seed=0), {"lag": [1, 1]}), [4, 5]
    )


@pytest.mark.filterwarnings("ignore:total_size not provided")
def test_a_minibatch_is_refused_and_the_whole_data_serve():
    def model(batch):
        with pm.Model() as model:
            x, y = batch(pm.Data("x", RAIN), Y)
            pm.Normal("y", pm.Normal("b") * x, observed=y)
        return arc.Bandit(model, {"x": [1.0, 2.0]}, random_seed=0)

    with pytest.raises(arc.ModelError, match="minibatch.*whole data"):
        model(lambda *data: pm.Minibatch(*data, batch_size=4))
    assert_allclose(means(model(lambda *data: data)), regression(RAIN[:, None], Y) * [1, 2])


def test_a_fixed_length_is_refused_and_the_datas_own_serves():
    def model(length):
        with pm.Model() as model:
            x = pm.Data("x", RAIN)
            pm.Normal("y", (pm.Normal("b") * x).reshape((length(x), 1))[:, 0], observed=Y)
        return arc.Bandit(model, {"x": [1.0, 2.0]}, random_seed=0)

    with pytest.raises(arc.ModelError, match=r"only on the model's own rows.*x\.shape\[0\]"):
        model(lambda x: 30)
    assert_allclose(means(model(lambda x: x.shape[0])), regression(RAIN[:, None], Y) * [1, 2])
