"""How the sampling route renews its draws, against exact posteriors."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from pymc_arc.beliefs.sampling import moves, nuts, smc
from pymc_arc.beliefs.sampling.moves import Smoothness
from tests.declare import bandit, fresh, gaussian

pytestmark = pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")


@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize("size", [1, 4, 12])
def test_moves_keep_a_skewed_law_and_renew_its_draws(size, has_gradient):
    law, rng = stats.loggamma(6.0), np.random.default_rng(0)

    def target(x, gradient=True):
        assert has_gradient or not gradient
        return law.logpdf(x).sum(axis=1), 6.0 - np.exp(x)

    points = law.rvs((1000, size), random_state=rng).repeat(2, axis=0)
    for _ in range(3):
        points = moves.move(target, points, Smoothness(has_gradient), rng)
    assert len(np.unique(points, axis=0)) > 1900
    assert stats.kstest(points.ravel(), law.cdf).pvalue > 0.01


def test_moves_keep_a_law_with_a_whole_number():
    count, rng = stats.poisson(3.0), np.random.default_rng(0)

    def target(x, gradient):
        return count.logpmf(x[:, 0]) + stats.norm.logpdf(x[:, 1], x[:, 0] / 2), x

    k = count.rvs(2000, random_state=rng)
    points = np.column_stack([k, rng.normal(k / 2)])
    for _ in range(3):
        points = moves.move(target, points, Smoothness(False, (0,)), rng)
    assert_allclose(
        np.bincount(points[:, 0].astype(int))[:7] / 2000, count.pmf(range(7)), atol=0.025
    )
    assert stats.kstest(points[:, 1] - points[:, 0] / 2, "norm").pvalue > 0.01
    points[:, 0] = 3  # Draws that all agree cannot show what they have missed.
    assert moves.move(target, points, Smoothness(False, (0,)), rng) is None


def switched():
    pm.Normal("y", pm.Bernoulli("on", 0.5) * pm.Normal("mu", 0, 1, dims="arm"), 1, dims="arm")


def test_a_discrete_unknown_is_refreshed_without_a_refit(monkeypatch):
    player, ys = bandit(switched), np.random.default_rng(1).normal(size=60)
    monkeypatch.setattr(pm, "sample", None)
    ys += 0.35 - ys.mean()
    for part in np.split(ys, 6):
        player.update_many({"arm": ["a"] * 10, "y": part})
    on, off = (stats.norm.pdf(ys.mean(), 0, np.sqrt(x + 1 / 60)) for x in (1, 0))
    share = player.posterior(4000)["posterior"]["on"].mean().item()
    assert share == pytest.approx(on / (on + off), abs=0.04)


@pytest.mark.parametrize("before", [0, 50])
def test_a_large_sorted_batch_gives_the_exact_posterior(before, monkeypatch):
    tempered, temper = [], smc.temper
    monkeypatch.setattr(smc, "temper", lambda *a: tempered.append(temper(*a)) or tempered[-1])
    exact, drawn = fresh(gaussian), bandit(gaussian, method="sampling")
    rng = np.random.default_rng(0)
    for count in (before, 1000):
        rows = {"arm": np.repeat(list("abc"), count), "y": np.sort(rng.normal(size=3 * count))}
        for player in (exact, drawn):
            player.update_many(rows)
    right, found = exact.summary(), drawn.summary()
    assert_allclose((found["mean"] - right["mean"]) / right["sd"], 0, atol=0.1)
    assert_allclose(found["sd"], right["sd"], rtol=0.07)
    assert [len(x) for x in tempered[-2:]] == [500, 2000]  # The instalments' draws, and then all.


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_arc.AccuracyWarning")
@pytest.mark.both_versions
def test_refits_share_one_step_and_repeat_by_seed(monkeypatch):
    steps, default_step = [], nuts.default_step
    monkeypatch.setattr(nuts, "default_step", lambda *a: steps.append(1) or default_step(*a))
    monkeypatch.setattr(smc, "temper", lambda *a: None)
    options = {"chains": 2, "tune": 200}
    exact, drawn = fresh(gaussian), bandit(gaussian, method="sampling", sampler_options=options)
    twin = drawn.copy()
    for rows in ({"arm": list("ab"), "y": [5.0, -3.0]}, {"arm": list("bbc"), "y": [9.0, 8.0, 4.0]}):
        for player in (exact, drawn, twin):
            player.update_many(rows)
        assert_allclose(*(x.summary()[["mean", "sd"]] for x in (drawn, exact)), atol=0.1)
    first, second = (x.posterior(2000, random_seed=0)["posterior"]["mu"] for x in (twin, drawn))
    assert np.array_equal(first, second)
    assert_frame_equal(twin.summary(), drawn.summary(), check_exact=True)
    assert steps == [1]
