"""A reward of counts is arithmetic on numbers, and does not wrap round as integers do."""

import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_arc as arc
from tests.declare import bandit


def sales(rate):
    return lambda: pm.Poisson("y", pm.Gamma("rate", 400, 400 / rate, dims="arm"), dims="arm")


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "reward", [lambda y: y**4, lambda y: y * y * y * y, lambda y: pt.sqr(y**2)]
)
def test_a_power_of_a_large_count(reward):
    expected = stats.gamma(400, scale=1e6 / 400).moment(4)  # Poisson noise adds 6 in a million.
    assert_allclose(bandit(sales(1e6), reward=reward).scores().expected_reward, expected, rtol=1e-3)


def test_a_power_that_is_an_index_stays_an_integer():
    def dice():
        pm.Categorical("y", pm.Dirichlet("p", [[1.0, 2.0, 5.0]] * 3), dims="arm")

    prizes = pt.as_tensor([8.0, 16.0, 0.0, 0.0, 32.0])
    player = bandit(dice, reward=lambda y: prizes[y**2])
    assert_allclose(player.scores().expected_reward, (8 + 2 * 16 + 5 * 32) / 8, rtol=0.01)


def test_a_squared_wait_is_refused_until_it_has_a_mean():
    def waits():
        pm.Geometric("y", pm.Beta("p", 1.5, 2, dims="arm"), dims="arm")

    player = bandit(waits, reward=lambda y: -(y**2))
    with pytest.raises(arc.ModelError, match="infinite or undefined"):
        player.scores()
    player.update_many({"arm": ["a", "b", "c"], "n": 10, "y": 20}, totals="n")
    expected = stats.beta(11.5, 12).expect(lambda p: (p - 2) / p**2)
    assert_allclose(player.scores().expected_reward, expected, rtol=0.01)
