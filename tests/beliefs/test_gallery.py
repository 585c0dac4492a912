"""The gallery: every model's route, and a quick subset against NUTS."""

import warnings

import numpy as np
import pytest
from analysts_models import UNEDITED
from false_warnings import warnings_of
from gallery import against_fit, against_published, declare, nuts, play
from gallery_models import MODELS
from textbook import measure as measure_textbook
from unedited import measure

import pymc_arc as arc

pytestmark = pytest.mark.filterwarnings("ignore::pymc_arc.AccuracyWarning")

SAMPLED = {
    "censored": "not log-concave",
    "saturating_mean": "multiply each other|not log-concave",
    "student_with_a_potential": "not log-concave",
    "zero_inflated": "mixture",
    "ordinal": "not log-concave",
    "mixture": "mixture",
    "discrete_latent": "discrete",
    "correlated_effects": "multiply each other",
    "radon": "multiply each other",
    "rat_tumours": "hierarchy",
    "eight_schools": "multiply each other",
    "eight_schools_centred": "hierarchy",
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in SAMPLED)) for x in MODELS]
)
@pytest.mark.mostly_slow
@pytest.mark.both_versions
def test_every_model_takes_its_route_and_plays(name, scattered, tmp_path):
    bandit = declare(name)
    assert bandit.method == ("sampling" if name in SAMPLED else "moment")
    assert any(reason in bandit.explain() for reason in SAMPLED.get(name, "Gaussian").split("|"))
    play(bandit, 3)
    assert np.isfinite(bandit.scores()).all(axis=None)
    assert any(rv.name.endswith("_history") for rv in bandit.to_model().observed_RVs)
    bandit.save(tmp_path / "state")
    assert bandit.copy().restore(tmp_path / "state").choose() == bandit.choose()


# What docs/accuracy.md claims: of a reported mean, of an sd, and of the mean that decisions use.
MEAN_ERROR, SD_ERROR, DECISION_ERROR = 0.1, 0.1, 0.15
FEW_DRAWS_ERROR = 0.25  # In place of the last, where only hyperparameters are drawn.
AGAINST_NUTS = [
    "poisson_with_context",
    "negative_binomial",
    "truncated",
    "censored",
    "zero_inflated",
    "ordinal",
    "eight_schools",
]


@pytest.mark.parametrize("name", AGAINST_NUTS)
@pytest.mark.slow
def test_accuracy_against_nuts(name):
    bandit = declare(name)
    play(bandit, 60)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # NUTS overflows while it tunes.
        mean, sd, used = against_fit(bandit, nuts(bandit))
    assert mean < MEAN_ERROR
    assert sd < SD_ERROR
    assert used < (FEW_DRAWS_ERROR if "hyperparameters" in bandit.explain() else DECISION_ERROR)


@pytest.mark.parametrize("name", ["kidiq", "eight_schools"])
@pytest.mark.slow
def test_accuracy_against_posteriordb(name, data):
    mean, sd = against_published(declare(name, data), name, data)
    assert mean < MEAN_ERROR
    assert sd < SD_ERROR


@pytest.mark.slow
def test_the_default_reference_is_nuts():
    table = arc.compare_posteriors(declare("logistic"))
    assert (table[["mean_difference", "sd_difference"]].abs() < 0.15).all(axis=None)


@pytest.mark.parametrize("name", UNEDITED)
@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning", "ignore::FutureWarning")
@pytest.mark.slow
@pytest.mark.both_versions
def test_every_unedited_model_plays(name, scattered):
    bandit = arc.Bandit(**UNEDITED[name](np.random.default_rng(1), None), random_seed=0)
    play(bandit, 2)
    assert np.isfinite(bandit.scores()).all(axis=None)
    assert len(bandit.history) == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::FutureWarning")
@pytest.mark.both_versions
def test_a_bambi_model_against_its_own_fit():
    _, before, after = measure("bambi_spline", rounds=20)
    assert max(*before, *after) < 0.15


@pytest.mark.slow
def test_a_right_prior_and_a_right_fit_raise_no_warning():
    assert [warnings_of(seed) for seed in range(5)] == [[]] * 5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["funnel", "out_of_stock", "survival"])
def test_a_textbook_model_agrees_with_its_own_fit_of_all_rows(name):
    _, before, after = measure_textbook(name)
    assert max(*before, *after) < 0.15
