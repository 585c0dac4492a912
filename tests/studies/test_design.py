"""Planned experiments, as `simulate_design` plays them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.restrictions.models import ROUTES, line, pages, shop

EVEN = arc.EpsilonGreedy(1)


def design(bandit, **options):
    return arc.simulate_design(bandit, **{"random_seed": 0, "progressbar": False} | options)


def two_pages(**options):
    with pm.Model(coords={"page": ["old", "new"]}) as model:
        pm.Bernoulli("sale", pm.Beta("p", 2, 8, dims="page"), dims="page")
    return arc.Bandit(model, "page", outcome="sale", random_seed=0, **options)


def doses(**options):
    with pm.Model(coords={"dose": [1, 2, 4]}) as model:
        logit = pm.Normal("a", -1, 1) + pm.Normal("s", 1, 0.3) * np.log([0.5, 1, 2])
        pm.Deterministic("odds", pm.math.exp(logit), dims="dose")
        pm.Bernoulli(
            "toxic", pm.Deterministic("p", pm.math.sigmoid(logit), dims="dose"), dims="dose"
        )
    options = {"reward": lambda p: -abs(p - 0.3), "random_seed": 0} | options
    return arc.Bandit(model, "dose", outcome="toxic", **options)


def in_numpy(rates, runs, rng):
    """The same test with an even split, which stops at an expected loss of 0.004."""
    days, winners = np.zeros(runs), np.zeros(runs)
    for run in range(runs):
        sales = np.zeros(2)
        for day in range(6):
            draws = rng.beta(2 + sales, 8 + 30 * day - sales, (4000, 2))
            days[run], winners[run] = day, (sales + 1e-3 * rng.random(2)).argmax()
            if day == 5 or (draws.max(axis=1) - draws[:, sales.argmax()]).mean() < 0.004:
                break
            sales += rng.binomial(30, rates)
    return days, winners


@pytest.mark.slow
def test_stopping_times_and_verdicts_agree_with_a_loop_in_numpy():
    plan = design(
        two_pages(policy=EVEN),
        batch_size=60,
        batches=5,
        runs=150,
        truth={"p": [0.2, 0.27]},
        stop=lambda run: run.recommend().expected_loss < 0.004,
    )
    found = plan["batches"].values, plan["recommended"].values == "new"
    for own, other in zip(found, in_numpy([0.2, 0.27], 600, np.random.default_rng(0))):
        assert abs(own.mean() - other.mean()) < 3 * other.std() * np.sqrt(1 / 150 + 1 / 600)
    assert (plan["pulls"] == 30 * plan["batches"]).all()
    assert_allclose(plan["regret"], 0.07 * plan["pulls"].sel(arm="old"))
    assert_allclose(plan["simple_regret"], 0.07 * (plan["recommended"] == "old"))
    [ax] = arc.plot_design(plan).axes
    assert f"new: {found[1].mean():.1%}" in [x.get_text() for x in ax.get_legend().texts]
    assert_allclose(sum(x.get_height() for x in ax.patches), 1)


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.mostly_slow
def test_a_run_is_split_and_learnt_as_the_bandit_would(method):
    bandit, seen = two_pages(method=method, policy=arc.ARC(min_probability={"old": 0.7})), []

    def stop(run):
        seen.append((run.allocation(1000), run.summary()))
        return False

    plan = design(bandit, batch_size=1000, batches=2, runs=1, stop=stop, truth={"p": [0.1, 0.5]})
    (first, _), (second, table) = seen
    assert_allclose(table["pulls"], 1000 * first, atol=1)
    assert_allclose(table["mean"], [0.1, 0.5], atol=0.08)
    assert_allclose(plan["pulls"][0], 1000 * (first + second), atol=2)
    assert_allclose(plan["sale"][0] / plan["pulls"][0], [0.1, 0.5], atol=0.06)
    assert not len(bandit.history)


def unknown_noise():
    tau = pm.Gamma("tau", 3, 3, dims="arm")
    pm.Normal("y", pm.Normal("mu", 0, tau=tau, dims="arm"), tau=tau, dims="arm")
    return {}


def no_sufficient_sum():
    pm.LogNormal("y", pm.Normal("mu", 0, 1, dims="arm"), 0.5, dims="arm")
    return {}


def revealed():
    pm.Poisson("y", pm.Gamma("mu", 3, 1, dims="arm"), dims="arm")
    return {"reveals": {0: [1]}}


def vectors():
    pm.Normal("y", pm.Normal("mu", 0, 1, dims="arm")[:, None] + np.arange(3), 1)
    return {"reward": lambda y: y[:, 0]}


def forgetful():
    pm.Normal("y", pm.Normal("mu", 0, 1, dims="arm"), 1, dims="arm")
    return {"drift": arc.Forgetting(100)}


@pytest.mark.parametrize("write", [unknown_noise, no_sufficient_sum, revealed, vectors, forgetful])
@pytest.mark.mostly_slow
def test_any_outcome_is_learnt_and_summed(write):
    with pm.Model(coords={"arm": range(2)}) as model:
        options = write()
    bandit, seen = arc.Bandit(model, "arm", outcome="y", policy=EVEN, **options), []

    def stop(run):
        seen.append(run.copy())
        return len(seen) > 1

    truth = {"mu": [1.0, 2.0]} | ({"tau": [4, 4]} if write is unknown_noise else {})
    plan = design(bandit, batch_size=4000, batches=9, runs=1, stop=stop, truth=truth).isel(run=0)
    means = np.exp([1.125, 2.125]) if write is no_sufficient_sum else [1, 2]
    table = seen[1].summary()
    assert (plan["batches"], plan["pulls"].values.tolist()) == (1, [2000, 2000])
    assert_allclose(plan["y"].values.reshape(2, -1)[:, 0] / 2000, means, rtol=0.07)
    assert_allclose(table["mean"], means, rtol=0.07)
    bandit.update_many(seen[1].history)
    assert_allclose(bandit.summary()[["mean", "sd"]], table[["mean", "sd"]], rtol=1e-6)
    if write is forgetful:  # Neither arm's pulls came first.
        assert_allclose(table["sd"], 1 / np.sqrt(1 + 50 / np.log(2)), rtol=0.01)
    if write is unknown_noise:
        assert_allclose(table["sd"], 0.5 / np.sqrt(2000), rtol=0.06)


def test_cohorts_keep_to_what_is_available_and_so_does_the_verdict():
    def lowest_two(run):
        return [1, 2][: 1 + bool(len(run.history))]

    options = {"batch_size": 3, "batches": 4, "runs": 3, "cohorts": True}
    plan = design(doses(), **options, available=lowest_two, truth={"p": [0, 0, 0.3]})
    assert (plan["pulls"] == [3, 9, 0]).all()
    assert (plan["recommended"] == 2).all()
    assert_allclose(plan["simple_regret"], 0.3)
    plan = design(doses(), **options, available=lambda run: [])
    assert (plan["batches"] == 0).all()
    assert plan["recommended"].values.tolist() == [None] * 3
    assert arc.plot_design(plan).axes


def test_a_deterministic_sets_the_outcomes_the_reward_and_the_guardrails():
    bandit = doses(guardrails=[arc.Guardrail(lambda toxic: toxic < 0.5, to_play=0)], policy=EVEN)
    truth = {"p": pd.Series({4: 0.1, 1: 0.35, 2: 1.0})}  # No logistic curve is like that.
    plan = design(bandit, batch_size=3000, batches=1, runs=2, truth=truth)
    assert_allclose(plan["toxic"] / 1000, [[0.35, 1, 0.1]] * 2, atol=0.05)
    assert_allclose(plan["regret"], 1000 * (0.65 + 0.15))
    by_round = np.array([[[0.3, 0.5, 0.9], [0.9, 0.7, 0.3]]])
    options = {"runs": 1, "horizon": 2, "random_seed": 0, "progressbar": False}
    result = arc.simulate(doses(), {"even": EVEN}, **options, truth={"p": by_round})
    lost = by_round[0, [0, 1], result["choice"][0, 0]] - 0.3
    assert_allclose(result["regret"][0, 0], lost.cumsum())


@pytest.mark.parametrize("form", ["table", "grid", "scalar input"])
def test_a_deterministic_is_by_arm_in_any_form(form):
    with pm.Model(coords={"a": range(2), "b": range(2)}) as model:
        x = {"table": [0.0, 1.0, 5.0], "grid": np.arange(4.0).reshape(2, 2), "scalar input": 0.0}
        dims = ("a", "b") if form == "grid" else None
        mean = pm.Deterministic("mean", pm.Normal("w") * pm.Data("x", x[form]) + 1, dims=dims)
        pm.Normal("y", mean, 0.01, dims=dims)
    bandit = arc.Bandit(
        model, dims or {"x": [0.0, 1.0, 2.0, 3.0]}, outcome="y", policy=EVEN, random_seed=0
    )
    truth = np.array([4.0, 1.0, 7.0, 2.0])
    given = {"mean": truth.reshape(2, 2) if dims else truth}
    plan = design(bandit, batch_size=4, batches=1, runs=1, truth=given)
    assert_allclose(plan["y"][0], truth, atol=0.05)
    result = arc.simulate(bandit, {"even": EVEN}, runs=3, horizon=2, truth=given, progressbar=False)
    assert_allclose(result["regret"][0, :, 0], 7 - truth[result["choice"][0, :, 0]])


@pytest.mark.slow
def test_guardrails_and_budgets_end_a_run():
    crashing = {"p": [0.1] * 3, "q": [0.3] * 3}
    plan = design(pages(policy=EVEN), batch_size=900, batches=5, runs=2, truth=crashing)
    assert (plan["batches"] == 1).all()
    assert plan["recommended"].values.tolist() == [None, None]
    budgets, policy = {"drug": arc.Budget("dose", 100)}, arc.ARC(goal="best")
    bandit = line({"dose": [1.0, 2.0, 3.0]}, budgets=budgets, policy=policy)
    for cohorts in False, True:
        plan = design(bandit, batch_size=7, batches=50, runs=3, cohorts=cohorts)
        used = plan["pulls"].values @ [1, 2, 3]
        assert ((used > 93) & (used <= 100)).all()
    plan = design(shop(25), batch_size=10, batches=10, runs=4, truth={"p": [0.8, 0.55, 0.2, 0.5]})
    assert_allclose(plan["sold"].sum("arm"), 25, atol=4)


@pytest.mark.parametrize("form", ["frame", "function"])
@pytest.mark.mostly_slow
def test_contexts_are_drawn_and_the_verdict_is_for_them_all(form):
    with pm.Model(coords={"arm": ["a", "b"]}) as model:
        mu = pm.Normal("mu", 0, 3, shape=(2, 2))
        pm.Normal("y", mu[:, pm.Data("kind", np.array(0))], 0.1, dims="arm")
    bandit = arc.Bandit(model, "arm", outcome="y", context={"kind": None}, random_seed=0)
    contexts = {
        "frame": pd.DataFrame({"kind": [0, 0, 0, 1]}),
        "function": lambda rng: {"kind": int(rng.random() < 0.25)},
    }[form]
    truth = {"mu": [[1, 0], [0, 2]]}
    plan = design(bandit, batch_size=40, batches=8, runs=2, contexts=contexts, truth=truth)
    assert (plan["recommended"] == "a").all()
    assert (plan["simple_regret"] == 0).all()
    assert_allclose(plan["pulls"].sel(arm="b") / 320, 0.25, atol=0.1)


def test_a_space_is_played_by_its_inputs():
    with pm.Model() as model:
        x = pm.Data("x", [0.0])
        pm.Normal("y", pm.Normal("slope", 1, 1) * x - x**2, 0.1)
    bandit = arc.Bandit(model, {"x": arc.Range(0, 2)}, outcome="y", random_seed=0)
    plan = design(bandit, batch_size=20, batches=2, runs=1, truth={"slope": 1.4})
    [(best,)] = plan["recommended"].values
    assert_allclose(best, 0.7, atol=0.04)
    assert_allclose(plan["simple_regret"], (best - 0.7) ** 2, atol=1e-6)
    assert plan["pulls"].values.tolist() == [40]


def test_linear_drift_moves_the_truth_by_a_batchs_rounds():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("level", 0, 1e-3, shape=1), 1e-3)
    bandit = arc.Bandit(
        model, ["a"], outcome="y", drift=arc.LinearDrift(0.9, 1), policy=EVEN, random_seed=0
    )
    plan = design(bandit, batch_size=3, batches=2, runs=120)
    assert_allclose((plan["y"] / 3).std(), np.sqrt(1 + 0.81 + 0.81**2), rtol=0.18)


@pytest.mark.parametrize(
    "truth",
    [
        {"new": 1.0, "old": 0.0},
        pd.DataFrame({"new": [1.0, 1.0], "old": 0.0}),
        xr.DataArray([[1.0, 1.0], [0, 0]], {"page": ["new", "old"]}, ("page", "run")),
    ],
    ids=["dict", "frame", "xarray"],
)
def test_a_truth_is_read_by_its_labels(truth):
    plan = design(two_pages(policy=EVEN), batch_size=10, batches=1, runs=2, truth={"p": truth})
    assert (plan["sale"] == [0, 5]).all()


def test_a_truth_that_cannot_be_judged_or_drawn_from_is_refused():
    options, bandit = {"batch_size": 3, "batches": 1, "runs": 1}, doses(reward=lambda odds: -odds)
    with pytest.raises(ValueError, match="has no true value once `truth` sets"):
        design(bandit, **options, truth={"p": [0.1, 0.2, 0.9]})
    plan = design(bandit, **options, truth={"p": [0, 0, 0], "a": 0.0, "s": 0.0})
    assert plan["regret"] == plan["toxic"].sum() == 0
    with pm.Model() as model:
        pm.Multinomial("y", 2, pm.Dirichlet("p", np.ones((2, 3))))
    counts = arc.Bandit(model, ["a", "b"], outcome="y", reward=lambda y: y[:, 0], random_seed=0)
    for bandit, p in (counts, np.full((2, 3), 0.1)), (two_pages(), [0.1, 1.6]):
        with pytest.raises(ValueError, match="No outcome can be drawn"):
            design(bandit, **options, truth={"p": p})


def test_no_run_is_dropped():
    answers = iter([False] * 4)
    with pytest.raises(RuntimeError, match="StopIteration"):
        design(two_pages(), batch_size=2, batches=3, runs=3, stop=lambda run: next(answers))
    with pm.Model() as model:  # It has no unknown but the process.
        gp = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, 1.0))
        gp.marginal_likelihood("y", pm.Data("x", np.zeros((1, 1))), np.ones(1), 0.3)
    plan = design(
        arc.Bandit(model, {"x": [[0.0], [2.0]]}, random_seed=0), batch_size=4, batches=2, runs=2
    )
    assert plan["pulls"].sum("arm").values.tolist() == [8, 8]


def test_a_column_of_shares_is_not_dropped_in_silence():
    bandit = line({"dose": [1.0, 2.0]}, context={"age": None})
    contexts = pd.DataFrame({"age": [0, 1], "share": [0.9, 0.1]})
    with pytest.warns(arc.SurpriseWarning, match="'share' is left out"):
        design(bandit, batch_size=2, batches=1, runs=1, contexts=contexts)


@pytest.mark.slow
def test_dask_gives_the_same_results():
    options = {"batch_size": 500, "batches": 3, "runs": 4}
    options["stop"] = lambda run: run.recommend().p_best > 0.99
    with Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
        found = design(two_pages(), **options, executor=client)
    xr.testing.assert_allclose(
        found.drop_vars("recommended"),
        (own := design(two_pages(), **options)).drop_vars("recommended"),
    )
    assert (found["recommended"] == own["recommended"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stop": 0.01}, "`stop` must be a function"),
        ({"stop": lambda run: run.recommend().expected_loss}, "must return True or False"),
        ({"available": [1]}, "`available` must be a function"),
        ({"batch_size": 0}, "`batch_size`"),
        ({"truth": {"q": 1}}, "not an unknown or a Deterministic"),
        ({"truth": {"p": [0.1, 0.2]}}, r"or \(3,\) for all runs"),
        ({"truth": {"p": [0.1, 0.2, 30]}}, "outside what the likelihood allows"),
        ({"truth": {"p": [0.1, 0.2, np.nan]}}, "has other values"),
        ({"truth": {"p": {1: 0.1, 2: 0.2, 5: 0.3}}}, "not its own or the arms'"),
        ({"truth": {"odds": [1, 2, 3]}}, "from which no outcome is drawn"),
    ],
)
@pytest.mark.mostly_slow
def test_a_bad_design_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        design(doses(), **{"batch_size": 3, "batches": 2, "runs": 2} | options)
