"""How far one pull moves the mean of a Gamma rate or precision, against its exact law."""

import pytest
from scipy import stats

from tests.families import FAMILIES


@pytest.mark.parametrize(
    ("name", "place", "shape", "rate", "events"),
    [
        ("gamma_exponential", 0, 6, 3, 1),
        ("gamma_gamma", 0, 7, 2, 3),
        ("normal_inverse_gamma", 1, 5, 4, 0.5),
        ("normal_gamma_regression", 2, 5, 4, 0.5),
    ],
)
def test_the_next_mean_is_a_scaled_beta(name, place, shape, rate, events):
    """The shape gains ``events``, and the old rate over the new one is Beta(shape, events)."""
    found = FAMILIES[name].bandit().evaluate_dynamics().sigma_sigma_t[0, place, place]
    expected = stats.beta(shape, events, scale=(shape + events) / rate).var()
    assert found == pytest.approx(expected, rel=1e-9)
