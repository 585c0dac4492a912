"""Budgets that are partly spent, with pulls pending, against SciPy's linear programme."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.special import softmax

import pymc_arc as arc
from tests.policies import by_hand
from tests.policies.by_hand import EVERY, LABELS, PLAYED, ROWS, counts, flags, informed
from tests.restrictions.models import line, shop

USE = np.array([[2.0, 5.0, 0.5, 3.0, 1.0], [3.0, 2.0, 0.7, 6.0, 0.4]])  # Money, and hours.
SPENT = USE[:, [LABELS.index(x) for x in ROWS["arm"]]] @ ROWS["w"]
PENDING = "cmcq"
ROUNDS = 40 - PLAYED - len(PENDING)
F, COVARIANCE = by_hand.posterior()
LATER = by_hand.after(COVARIANCE, counts(PENDING))


def budgets(rates):
    """Return budgets that have these rates left for each round."""
    money, hours = SPENT + USE @ counts(PENDING) + ROUNDS * np.array(rates)
    return {"money": arc.Budget(lambda: USE[0], money), "hours": arc.Budget(lambda: USE[1], hours)}


@cache
def paced(rates, policy=None, coupled=False):
    return informed(coupled, PENDING, budgets=budgets(rates), policy=policy or arc.ARC(doubt=0))


def programme(score, rates, available=EVERY, use=USE, floors=0):
    """Return the best mixture, and the worth of a unit of each budget."""
    bounds = np.column_stack([floors * available, available])
    found = linprog(-score, use, rates, [np.ones(len(score))], [1], bounds)
    return found.x, -found.ineqlin.marginals


def decision(rates, pulls=0, coupled=False, available=EVERY):
    """Return ARC's prices, premiums and probabilities, with some more ``pulls`` pending."""
    f, covariance = by_hand.posterior(coupled)
    pulls = pulls + np.zeros(5)
    rounds = ROUNDS - pulls.sum()
    rates = (ROUNDS * np.array(rates) - USE @ pulls) / rounds
    _, price = programme(f, rates, available)
    later = by_hand.after(covariance, counts(PENDING) + pulls)
    L = by_hand.learning(f - price @ USE, later, available=available)
    premium = (rounds - 1) * (0.4 if price.any() else 1) * L
    return price, premium, programme(f + premium, rates, available)[0]


def diluted(probability, rate):
    """Mix in as little of the arm that takes least money as keeps to the rate."""
    share = (rate - USE[0].min()) / (USE[0] @ probability - USE[0].min())
    assert 0 < share < 1
    return share * probability + (1 - share) * flags("x")


@pytest.mark.parametrize(
    ("rates", "binding", "coupled"),
    [
        ((9, 9), [False, False], False),
        ((2.4, 9), [True, False], False),
        ((9, 1.3), [False, True], True),
        ((2.4, 1.9), [True, True], False),
    ],
)
def test_arc_learns_about_the_reward_less_the_worth_of_what_is_used(rates, binding, coupled):
    bandit = paced(rates, coupled=coupled)
    for available in EVERY, flags("qcxa"):
        scores = bandit.scores(available=available)
        price, premium, probability = decision(rates, 0, coupled, available)
        assert_allclose(scores[["worth_money", "worth_hours"]], [price] * 5, atol=1e-9)
        assert_allclose(scores[["use_money", "use_hours"]].T, USE)
        assert_allclose(scores["premium"], premium, atol=1e-9)
        assert_allclose(scores["probability"], probability, atol=1e-7)
        made = bandit.copy().choose(available=available)
        assert made.probability == pytest.approx(probability[LABELS.index(made.arm)])
    assert (decision(rates, coupled=coupled)[0] > 0).tolist() == binding


@pytest.mark.parametrize("rates", [(9, 9), (2.4, 9), (2.4, 1.9)])
def test_each_pull_of_an_allocation_is_paced_by_what_the_earlier_ones_leave(rates):
    pulls = np.zeros(5)
    for _ in range(9):
        pulls += decision(rates, pulls)[2]
    assert_allclose(paced(rates).allocation(9), pulls / 9, atol=1e-6)


def test_an_allocation_past_the_horizon_is_no_dearer_than_what_is_left():
    bandit = paced((2.4, 1.9))
    assert (USE @ bandit.allocation(50) * 50 <= ROUNDS * np.array([2.4, 1.9]) + 1e-3).all()


def test_rates_that_no_mixture_keeps_to_are_overspent_by_one_least_factor():
    """Arm x keeps to the first and arm m to the second, and all the others are dearer in both."""
    rates = np.array([0.55, 0.45])
    x, m = (USE / rates[:, None]).T[[2, 4]]
    share = (m[0] - m[1]) / (m[0] - m[1] + x[1] - x[0])
    found = paced(tuple(rates)).scores()["probability"]
    assert_allclose(found, [0, 0, share, 0, 1 - share], atol=1e-5)


def test_arms_share_a_place_in_the_mixture_only_if_alike_in_score_and_use():
    with pm.Model(coords={"arm": range(6)}) as model:
        pm.Normal("y", pm.Normal("mu", [3, 3, 1, 3, 0.5, 1], 1, dims="arm"), 1, dims="arm")
    money = {"money": arc.Budget(lambda: np.array([6, 5, 1, 5, 1, 1]), 60)}
    options = {"budgets": money, "policy": arc.EpsilonGreedy(0), "horizon": 30}
    bandit = arc.Bandit(model, "arm", outcome="y", **options)
    assert_allclose(bandit.scores()["probability"], np.array([0, 1, 3, 1, 0, 3]) / 8)
    assert_allclose(bandit.scores(available=[0, 1, 3])["probability"], [0, 0.5, 0, 0.5, 0, 0])


def test_explain_gives_each_budgets_own_figures():
    rates = 2.4, 1.9
    bandit, price = paced(rates), decision(rates)[0]
    text = " ".join(bandit.explain().split())
    for (name, budget), spent, rate, worth in zip(budgets(rates).items(), SPENT, rates, price):
        left = budget.total - spent
        assert bandit.remaining[name] == pytest.approx(left)
        assert f"Of the budget {name!r}, {left:.6g} is left of {budget.total:.6g}." in text
        assert f"{name!r} is {rate} a pull, and one more unit is worth {worth:.4g} of" in text
    assert "No arm is ruled out." in text


def test_floors_are_paid_for_before_the_other_pulls():
    rates, floors = (2.4, 1.9), np.array([0, 0, 0.1, 0.15, 0])
    bandit = paced(rates, arc.ARC(doubt=0, min_probability={"a": 0.15, "x": 0.1}))
    for available in EVERY, flags("qcxm"):
        scores = bandit.scores(available=available)
        expected, _ = programme(scores["score"].to_numpy(), rates, available, floors=floors)
        assert_allclose(scores["probability"], expected, atol=1e-7)


def test_a_randomised_draw_is_of_net_scores_and_is_diluted_above_its_floors():
    rates = 1.5, 9
    price, premium, _ = decision(rates)
    net = F - price @ USE
    free = by_hand.drawn(net + premium, net, LATER)
    rate = (rates[0] - 0.08 * USE[0].sum()) / 0.6
    found = paced(rates, arc.ARC(doubt=0, randomize=True, min_probability=0.08)).scores()
    assert_allclose(found["probability"], 0.08 + 0.6 * diluted(free, rate))


def test_rivals_keep_to_the_pace_as_the_manual_says():
    rates = 1.5, 9
    greedy = 0.7 * programme(F, rates)[0] + 0.3 * diluted(np.full(5, 0.2), 1.5)
    assert_allclose(paced(rates, arc.EpsilonGreedy(0.3)).scores()["probability"], greedy)
    found = paced(rates, arc.Boltzmann(0.7)).scores()["probability"]
    assert_allclose(found, diluted(softmax(F / 0.7), 1.5))
    scores = paced(rates, arc.BayesUCB()).scores()
    assert_allclose(scores["probability"], programme(scores["score"].to_numpy(), rates)[0])


def test_thompson_sampling_paces_each_draw_by_its_own_use():
    """With one offer and a pass, a draw p of the demand gives the offer min(1, rate / p)."""
    bandit, shares = shop(20, policy=arc.ThompsonSampling()), []
    for _ in range(30):
        shares.append(bandit.scores(available=[1, 3])["probability"][1])
        bandit.cancel(bandit.choose())
    assert np.mean(shares) == pytest.approx(0.2 - 0.2 * np.log(0.2), abs=0.03)


def test_naming_the_best_arm_costs_a_pull_by_its_shares_of_what_is_left():
    rates, available = (3.0, 1.2), flags("qcxm")
    scores = paced(rates, arc.ARC(doubt=0, goal="best")).scores(available=available)
    shares = (1 / np.array(rates)) @ USE
    gain = (ROUNDS - 1) * by_hand.learning(F, LATER) / shares * shares[available].max()
    assert_allclose(scores["score"] - F.max(), gain)
    assert scores["probability"].to_numpy().argmax() == (gain * available).argmax()
    assert scores["worth_money"].isna().all()


def test_an_arm_that_either_budget_cannot_pay_for_is_ruled_out_by_name():
    bandit = informed(budgets=budgets((9, 9)) | {"few": arc.Budget(lambda: USE[1], SPENT[1] + 8)})
    assert not bandit.scores()["ruled_out"].any()
    bandit.choose(available=["a"])
    scores = bandit.scores(available=[*"qcxa"])
    reason = "the budget 'few' has 2 left, and a pull would use {}".format
    assert scores["ruled_out"].tolist() == [reason(3), "", "", reason(6), "not available"]
    with pytest.raises(arc.NoArmError, match=r"because of the budget 'few'\. For 'q'"):
        bandit.choose(available=["q", "a"])


@pytest.mark.parametrize("arms", [[1.0, 2.0, 3.0], arc.Range(1, 3)], ids=["table", "range"])
@pytest.mark.mostly_slow
def test_pending_pulls_hold_back_their_use_at_their_own_contexts(arms):
    """The gain is the dose, so a unit of the drug is worth 1 / age, and all the pace is used."""
    drug = {"drug": arc.Budget(lambda dose, age: dose * age, 50)}
    options = {"context": {"age": 1.0}, "horizon": 25, "policy": arc.EpsilonGreedy(0)}
    bandit = line({"dose": arms}, budgets=drug, **options)

    def check(player, spent, played):
        held = sum(x.inputs["dose"] * x.inputs["age"] for x in player.pending.values())
        rate = (50 - spent - held) / (25 - played - len(player.pending))
        scores = player.scores({"age": 0.9})
        assert scores["probability"] @ scores["use_drug"] == pytest.approx(rate)

    made = bandit.choose_many(5, pd.DataFrame({"age": [1.5, 0.9, 0.5, 1.5, 0.9]}))
    bandit.cancel(made[4])
    check(bandit, 0, 0)
    twin = bandit.copy()
    bandit.cancel(made[0])
    dose = made[2].inputs["dose"]
    bandit.update(made[2], {"gain": dose, "harm": dose + 0.5})
    check(bandit, 0.5 * dose, 1)
    twin.cancel(made[0])
    check(twin, 0, 0)
    for each in made[1], made[3]:
        bandit.cancel(each)
    check(bandit, 0.5 * dose, 1)


FEES = np.array([2.0, 7.0, 3.0])


@pytest.mark.parametrize("by_row", [True, False])
@pytest.mark.parametrize("context", [True, False])
def test_weighted_rows_and_totals_are_charged_for_all_their_pulls(by_row, context, monkeypatch):
    monkeypatch.setattr("pymc_arc.records.spending._AT_ONCE", 6)  # Two rows at a time.
    doses = np.array([2.0, 1.0, 3.0])
    uses = {"waste": lambda harm, dose: harm * dose, "time": lambda age: 2 + age}
    if not by_row:
        uses["fees"] = lambda harm, age: FEES * (harm + age)
    bandit = line(
        {"dose": doses},
        context={"age": None} if context else None,
        budgets={name: arc.Budget(use, 900) for name, use in uses.items()},
        horizon=99,
    )
    arm, n = np.array([2, 0, 1, 2, 0, 1, 1]), np.array([3, 1, 4, 2, 5, 1, 2])
    age = context * np.array([0.5, -0.2, 0.5, 0.5, 0.1, -0.2, 0.5])
    harm = doses[arm] + age + np.linspace(-0.2, 0.3, 7)
    rows = pd.DataFrame({"arm": arm, "n": n, "gain": doses[arm], "harm": harm})
    rows = rows.assign(age=age) if context else rows
    spent = np.array([harm * doses[arm], 2 + age, FEES[arm] * (harm + age)])[: len(uses)] @ n
    bandit.update_many(rows, weights="n")
    assert_allclose(bandit.remaining, 900 - spent)
    bandit.update_many(rows.assign(gain=n * doses[arm], harm=n * harm), totals="n")
    assert_allclose(bandit.remaining, 900 - 2 * spent)


@pytest.mark.parametrize("coupled", [False, True])
def test_a_use_in_proportion_to_the_reward_scales_what_there_is_to_learn(coupled):
    slopes = np.array([0.6, 1.5, 0.2, 1.0, 0.3])
    f, covariance = by_hand.posterior(coupled)
    bandit = informed(coupled, "ca", budgets={"b": arc.Budget(lambda y: slopes * y, 60)})
    scores = bandit.scores()
    spent = slopes[[LABELS.index(x) for x in ROWS["arm"]]] * ROWS["y"] @ ROWS["w"]
    rate = (60 - spent - (slopes * f) @ counts("ca")) / 31
    _, [price] = programme(f, [rate], use=[slopes * f])
    assert_allclose(scores["worth_b"], price, rtol=0.03)
    kept, later = 1 - scores["worth_b"].iloc[0] * slopes, by_hand.after(covariance, counts("ca"))
    scale = np.outer(kept, kept)
    L = by_hand.learning(kept * f, scale * later, scale * by_hand.steps(later))
    assert_allclose(scores["premium"], 30 * 0.4 * L, rtol=1e-6)


@pytest.mark.parametrize("coupled", [False, True])
def test_learning_what_an_arm_uses_is_valued_at_the_budgets_price(coupled):
    sd, noise = np.array([1.5, 2.5, 0.4, 2.0, 0.8]), np.array([1.0, 3.0, 0.5, 1.2, 2.0])
    bandit = by_hand.declared(
        coupled,
        lambda: pm.Normal("cost", pm.Normal("c", USE[0], sd, dims="arm"), noise, dims="arm"),
        outcome=["y", "cost"],
        reward="y",
        budgets={"hours": arc.Budget(lambda: USE[1], 900), "money": arc.Budget("cost", 100)},
    )
    for arm in "aca":
        bandit.choose(available=[arm])
    scores = bandit.scores()
    price = scores["worth_money"].iloc[0]
    assert price > 0.2
    reward = by_hand.after(by_hand.prior(coupled), counts("aca"))
    cost = by_hand.after(np.diag(sd**2), counts("aca"), noise)
    moves = by_hand.steps(reward) + price**2 * by_hand.steps(cost, noise=noise)
    L = by_hand.learning(by_hand.MEAN - price * USE[0], reward + price**2 * cost, moves)
    assert_allclose(scores["premium"], 36 * 0.4 * L, rtol=0.08)


@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
def test_a_retired_arms_rows_count_against_just_the_budgets_that_ignore_the_arm(tmp_path):
    def declare(arms):
        with pm.Model(coords={"arm": arms}) as model:
            pm.Poisson("y", pm.Gamma("rate", 4, 1, dims="arm"), dims="arm")
        fees = np.arange(len(arms))
        uses = {"fixed": lambda y: y + fees, "plain": lambda y: 2 * y + 1}
        budgets = {name: arc.Budget(use, 100) for name, use in uses.items()}
        return arc.Bandit(model, "arm", outcome="y", budgets=budgets, horizon=9, random_seed=0)

    bandit = declare([*"abc"])
    bandit.update_many({"arm": ["a", "c"], "n": [2, 3], "y": [4, 1]}, weights="n")
    bandit.save(path := tmp_path / "state.arc")
    fewer = declare([*"ab"]).restore(path, relearn=True)
    with pytest.warns(arc.AccuracyWarning, match="not counted against the budget 'fixed'"):
        assert fewer.remaining.to_dict() == {"fixed": 100 - 8, "plain": 100 - 18 - 9}
