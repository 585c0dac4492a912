"""Rows that depend on earlier rows. The decay is known here, so the posterior is exact."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.tensor.signal import convolve1d
from scipy.signal import lfilter

import pymc_arc as arc
from tests.families import gaussian_posterior

RNG = np.random.default_rng(0)
SPENT, SOLD, ARMS = RNG.uniform(0, 4, 12), RNG.normal(3, 1, 12), [0.0, 1.0, 3.0]
SHARES = np.array([1, 0.5, 0.25])
SPELLINGS = {
    "joined": lambda x: x + sum(SHARES[k] * pt.concatenate([pt.zeros(k), x[:-k]]) for k in (1, 2)),
    "convolved": lambda x: convolve1d(pt.concatenate([pt.zeros(2), x]), SHARES, mode="valid"),
    "set": lambda x: pt.inc_subtensor(pt.inc_subtensor(x[1:], x[:-1] / 2)[2:], x[:-2] / 4),
}


def declared(stock=SPELLINGS["joined"], held=pm.Data, **options):
    with pm.Model() as model:
        b = pm.Normal("b", shape=2)
        pm.Normal("sold", b[0] + b[1] * stock(pt.as_tensor(held("spend", SPENT))), observed=SOLD)
    return arc.Bandit(model, {"spend": ARMS}, **{"random_seed": 0} | options)


def exact(spent=(), sold=(), ahead=0, shape=lambda x: x, weight=1.0):
    def design(x):
        return np.c_[np.ones(len(x)), np.convolve(shape(x), SHARES)[: len(x)]]

    past, root = np.r_[SPENT, spent], np.sqrt(np.r_[np.ones(12), weight * np.ones(len(spent))])
    x, y = design(past) * root[:, None], np.r_[SOLD, sold] * root
    m = gaussian_posterior(np.zeros(2), np.eye(2), x, y, 1.0)[0]
    return [(design(np.r_[past, x, [past[-1]] * ahead]) @ m)[len(past) :].sum() for x in ARMS]


def check(found, expected):
    assert_allclose(found.summary()["mean"], expected)
    assert_allclose(found.scores()["expected_reward"], expected)
    assert_allclose(found.decision_function()().expected_reward, expected)


@pytest.mark.parametrize("ahead", [0, 4])
@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.mostly_slow
def test_a_pull_is_the_next_row(name, ahead):
    found = declared(SPELLINGS[name], lookahead=ahead)
    check(found, exact(ahead=ahead))
    decision = found.choose(available=[2])
    assert decision.inputs == {"spend": 3.0}
    found.update(decision, 4.0)
    found.update_many({"spend": [0.0, 1.0], "sold": [2.0, 3.0]})
    check(found, exact([3, 0, 1], [4, 2, 3], ahead))
    assert ("left out" in found.explain()) == (not ahead)


@pytest.mark.slow
@pytest.mark.both_versions
def test_corrections_move_the_rows_after_them(tmp_path):
    found = declared()
    first, second, third = (found.choose(available=[x]) for x in (2, 1, 0))
    found.update(first, 4.0)
    found.update(second, 2.0, actual={"spend": 2.5})
    found.update(third, 3.0)
    found.revise(first, 5.0)
    check(found, exact([3, 2.5, 0], [5, 2, 3]))
    (twin := found.copy()).revise(first, None)
    check(twin, exact([2.5, 0], [2, 3]))
    found.revise(second, None)
    found.update_many({"week": [1, 2], "spend": [1.0, 3.0], "sold": [1.0, 2.0]}, key="week")
    found.update_many({"week": [1], "spend": [0.0], "sold": [1.5]}, key="week")
    check(found, expected := exact([3, 0, 0, 3], [5, 3, 1.5, 2]))
    found.save(tmp_path / "state")
    twins = [declared(), pickle.loads(pickle.dumps(found)), declared().restore(tmp_path / "state")]
    twins[0].update_many(found.history)
    for twin in twins:
        check(twin, expected)
    assert not [x for x in found.history if "last" in x]
    longer = declared(lookahead=2).restore(tmp_path / "state", relearn=True)
    check(longer, exact([3, 0, 0, 3], [5, 3, 1.5, 2], 2))


def test_processes_share_one_sequence(tmp_path):
    first, second = (declared().connect(f"sqlite:///{tmp_path}/state.db") for _ in range(2))
    first.update(decision := first.choose(available=[2]), 4.0)
    second.update(1, 2.0)
    check(first, exact([3, 1], [4, 2]))
    second.revise(decision.id, None)
    check(first, exact([1], [2]))


def test_forgetting_weakens_rows_but_leaves_their_carry_over():
    found = declared(drift=arc.Forgetting(half_life=1))
    found.update_many({"spend": [3.0, 1.0], "sold": [4.0, 2.0]})
    assert_allclose(found.summary()["mean"], exact([3, 1], [4, 2], weight=np.array([0.25, 0.5])))


def test_an_array_that_was_transformed_in_numpy_carries_over():
    found = declared(held=lambda name, x: np.sqrt(x), data={"spend": SPENT}, lookahead=2)
    found.update(2, 4.0)
    check(found, exact([3], [4], 2, np.sqrt))


def test_a_lag_that_the_models_own_rows_do_not_show_is_noticed():
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(7))
        pm.Normal("y", pm.Normal("b", 1, 1e-9) * pt.inc_subtensor(x[7:], x[:-7]))
    found = arc.Bandit(model, {"x": [0.0, 1.0]}, outcome="y", random_seed=0)
    found.update_many({"x": [1.0] + [0.0] * 6, "y": [1.0] + [0.0] * 6})
    assert_allclose(found.summary()["mean"], [1, 2])


def test_a_lag_is_noticed_behind_a_curve_that_large_units_saturate():
    with pm.Model() as model:
        stock = SPELLINGS["joined"](pm.Data("spend", 1e6 * SPENT))
        pm.Normal("y", pt.tanh(stock * pm.Normal("b", 1e-7, 1e-12)))
    found = arc.Bandit(model, {"spend": 1e6 * np.array(ARMS)}, outcome="y", random_seed=0)
    expected = np.tanh((np.convolve(SPENT, SHARES)[12] + np.array(ARMS)) / 10)
    assert_allclose(found.summary()["mean"], expected, rtol=1e-4)


def test_an_outcome_that_depends_on_its_own_past():
    def model(**options):
        with pm.Model() as model:
            sold, b = pm.Data("past", SOLD), pm.Normal("b", shape=2)
            mean = b[0] * pm.Data("spend", SPENT) + b[1] * pt.concatenate([[0.0], sold[:-1]])
            pm.Normal("sold", mean, observed=sold)
        return arc.Bandit(model, {"spend": ARMS}, **options)

    (found := model()).update_many({"spend": [1.0, 3.0], "sold": [2.0, 4.0]})
    x = np.c_[np.r_[SPENT, 1, 3], np.r_[0, SOLD, 2]]
    m = gaussian_posterior(np.zeros(2), np.eye(2), x, np.r_[SOLD, 2, 4], 1.0)[0]
    assert_allclose(found.summary()["mean"], m[0] * np.array(ARMS) + m[1] * 4)
    with pytest.raises(arc.ModelError, match="Leave out `lookahead`"):
        model(lookahead=1)


@pytest.mark.parametrize(
    ("stock", "options", "message"),
    [
        (lambda x: pt.concatenate([x[1:], [0.0]]), {}, "not just on earlier ones"),
        (lambda x: SPELLINGS["joined"](x) + pt.arange(x.shape[0]), {}, "time a pm.Data"),
        (lambda x: x, {"lookahead": 2}, "this model's do not"),
    ],
    ids=range(3),
)
def test_other_dependence_is_refused(stock, options, message):
    with pytest.raises(arc.ModelError, match=message):
        declared(stock, **options)


def scanned(x, share):
    step = {"sequences": x, "outputs_info": pt.zeros(()), "non_sequences": share}
    return pytensor.scan(lambda new, old, share: new + share * old, **step, return_updates=False)


@pytest.mark.parametrize("share", [1.0, 0.97])
def test_a_row_that_depends_on_all_earlier_ones(share):
    def expected(spent, sold):
        x = np.c_[np.ones(len(spent) + 1), lfilter([1], [1, -share], np.r_[spent, 0])]
        m = gaussian_posterior(np.zeros(2), np.eye(2), x[:-1], sold, 1.0)[0]
        return x[-1] @ m + m[1] * np.array(ARMS)

    found = declared(pt.cumsum if share == 1 else lambda x: scanned(x, pt.as_tensor(share)))
    rows = pd.DataFrame({"spend": np.resize(ARMS, 120), "sold": np.resize(SOLD, 120)})
    found.update_many(rows)
    with pytest.raises(ValueError, match="holds 120 pulls.*among its data"):
        found.update(0, 1.0)
    assert_allclose(
        found.summary()["mean"], expected(np.r_[SPENT, rows.spend], np.r_[SOLD, rows.sold])
    )


def test_a_model_with_the_history_among_its_data_has_room_again():
    spent, sold = np.r_[SPENT, np.resize(ARMS, 120), 1], np.resize(SOLD, 133)
    with pm.Model() as model:
        stock = pt.cumsum(pm.Data("spend", spent[:-1]))
        pm.Normal("sold", pm.Normal("b") * stock, observed=sold[:-1])
    (found := arc.Bandit(model, {"spend": ARMS}, random_seed=0)).update(1, sold[-1])
    [b], _ = gaussian_posterior(np.zeros(1), np.eye(1), spent.cumsum()[:, None], sold, 1.0)
    assert_allclose(found.summary()["mean"], b * (spent.sum() + np.array(ARMS)))


@pytest.mark.slow
def test_a_scan_with_an_unknown_share():
    rng = np.random.default_rng(1)
    sold = rng.normal(lfilter([1], [1, -0.6], np.r_[SPENT, 3, 0, 1]))
    with pm.Model() as model:
        pm.Normal(
            "sold", scanned(pm.Data("spend", SPENT), pm.Beta("share", 2, 2)), observed=sold[:12]
        )
    found = arc.Bandit(model, {"spend": ARMS}, lookahead=2, random_seed=0, progressbar=False)
    found.update_many({"spend": [3.0, 0.0, 1.0], "sold": sold[12:]})
    shares = np.linspace(0.001, 0.999, 999)
    paths = np.array(
        [[lfilter([1], [1, -s], np.r_[SPENT, 3, 0, 1, x, 1, 1]) for x in ARMS] for s in shares]
    )
    weights = shares * (1 - shares) * np.exp(-((paths[:, 0, :15] - sold) ** 2).sum(axis=1) / 2)
    expected = np.average(paths[..., 15:].sum(axis=-1), axis=0, weights=weights)
    assert_allclose((found.summary()["mean"] - expected) / found.summary()["sd"], 0, atol=0.1)
    assert found.choose().arm == 2


def test_time_as_data_serves():
    found = declared(lambda x: SPELLINGS["joined"](x) + pm.Data("time", np.arange(12.0)))
    stock = np.convolve(SPENT, SHARES)
    x = np.c_[np.ones(12), stock[:12] + np.arange(12)]
    m = gaussian_posterior(np.zeros(2), np.eye(2), x, SOLD, 1.0)[0]
    assert_allclose(
        found.summary({"time": 12})["mean"], m[0] + m[1] * (stock[12] + 12 + np.array(ARMS))
    )


def test_what_needs_independent_rows_is_refused():
    found, row = (
        declared(),
        pd.DataFrame({"spend": [1.0], "sold": [2.0], "n": [2], "propensity": 1}),
    )
    for options in ({"totals": "n"}, {"weights": "n"}):
        with pytest.raises(ValueError, match="each must be one pull"):
            found.update_many(row, **options)
    for study in (
        lambda: arc.simulate(found, {"ARC": arc.ARC()}, runs=2, horizon=3),
        lambda: arc.replay(found, row),
    ):
        with pytest.raises(ValueError, match="rows that do not depend on earlier rows"):
            study()
    with pytest.raises(arc.ModelError, match="pass it the `history`"):
        arc.Bandit(found.to_model(), {"spend": ARMS}, random_seed=0)
    check(found, exact())
