"""What is read as a Gaussian process over the rows, what its kernel takes, and what is refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.model.problems import problem_of

RNG = np.random.default_rng(0)
X, Y, ARMS = RNG.uniform(0, 3, (9, 2)), RNG.normal(size=9), RNG.uniform(0, 3, (3, 2))
SMOOTH = pm.gp.cov.ExpQuad(2, [0.7, 2.0])


def kernel(a, b):
    return np.exp(-(((a[:, None] - b) / [0.7, 2.0]) ** 2).sum(axis=-1) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("rotated", [False, True])
def test_a_kernel_of_transformed_columns_takes_the_arm_and_the_context(rotated):
    def inputs(frame):
        return np.c_[np.log(frame.dose), (frame.age - 20) / 10]

    past = pd.DataFrame({"age": 20 + 10 * X[:, 1], "dose": np.exp(X[:, 0])})
    with pm.Model() as model:
        gp = pm.gp.Latent(mean_func=pm.gp.mean.Constant(0.4), cov_func=SMOOTH)
        f = gp.prior("f", inputs(past), reparameterize=rotated)
        pm.Normal("y", 1 - 2 * f, 0.5, observed=Y)
    found = arc.Bandit(model, {"dose": [2.0, 9.0]}, data=past, random_seed=0, progressbar=False)
    pulls = pd.DataFrame({"dose": [9.0, 2.0, 9.0], "age": [25.0, 44.0, 38.0], "y": [1.0, -1, 0.5]})
    found.update_many(pulls)
    seen = np.vstack([X, inputs(pulls)])
    for age in 27.0, 41.0:
        at = inputs(pd.DataFrame({"dose": [2.0, 9.0], "age": age}))
        cross = 4 * kernel(seen, at)
        gain = np.linalg.solve(4 * kernel(seen, seen) + 0.25 * np.eye(12), cross).T
        summary = found.summary({"age": age})
        assert_allclose(summary["mean"], 0.2 + gain @ (np.r_[Y, pulls.y] - 0.2), atol=1e-3)
        assert_allclose(summary["sd"] ** 2, 4 - np.diag(gain @ cross), atol=1e-3)
    with pytest.raises(ValueError, match="'age'"):
        found.summary()


def latent(covariance, x):
    return pm.gp.Latent(cov_func=covariance).prior("f", x)


def counts(covariance, x):
    pm.Poisson("y", pt.exp(latent(covariance, x)), observed=np.ones(9))


def white(sd=0.3):
    return SMOOTH + pm.gp.cov.WhiteNoise(sd)


def shifted_normals(x):
    root = pt.linalg.cholesky(pm.gp.util.stabilize(SMOOTH(x)))
    pm.Normal("y", root @ pm.Normal("z", 0, 2, shape=9), observed=Y)


REFUSED = {
    "centred on all rows": (
        lambda x: pm.Normal("y", latent(pm.gp.cov.Linear(2, 0), x - x.mean(axis=0)), observed=Y),
        "more than their own two rows",
    ),
    "a learnt white noise": (lambda x: counts(white(pm.HalfNormal("sd", 1e-3)), x), "white noise"),
    "a bent mean": (
        lambda x: pm.Normal("y", pt.exp(latent(white(), x)), observed=Y),
        "white noise",
    ),
    "a scale": (
        lambda x: pm.Normal("y", f := latent(white(), x), pt.exp(f), observed=Y),
        "white noise",
    ),
    "normals that are not standard": (shifted_normals, None),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", REFUSED)
def test_a_process_that_would_be_misread_is_refused(name):
    write, message = REFUSED[name]
    with pm.Model() as model:
        write(pm.Data("X", X))
    with pytest.raises(arc.ModelError, match=message):
        problem_of(model, {"X": ARMS})


def marginal(past):
    with pm.Model() as model:
        gp = pm.gp.Marginal(cov_func=pm.Data("height", 2.0) * SMOOTH)
        gp.marginal_likelihood("y", pm.Data("X", past), Y, sigma=0.5)
    return model


def test_a_kernel_takes_no_context_that_all_rows_share():
    with pytest.raises(arc.ModelError, match="'height' in it has no value for each row"):
        problem_of(marginal(X), {"X": ARMS}, context={"height": None})


@pytest.mark.slow
def test_one_far_column_is_warned_of_unless_it_is_constant_or_the_arms_spread_it():
    far = np.array([0, -1e7])
    with pytest.warns(arc.AccuracyWarning, match="far from zero"):
        problem_of(marginal(X * [1, 1e-3] + far / 1e3), {"X": ARMS * [1, 1e-3] + far / 1e3})
    problem_of(marginal(X * [1, 1e-3] + far / 1e3), {"X": ARMS})
    problem_of(marginal(X * [1, 0] + [0, 5]), {"X": ARMS * [1, 0] + [0, 5]})


def test_the_white_noise_of_a_scaled_process_is_scaled_with_it():
    with pm.Model() as model:
        pm.Normal("y", 1 - 2 * latent(white(0.3), pm.Data("X", X)), 0.5, observed=Y)
    found = arc.Bandit(model, {"X": ARMS}, random_seed=0, progressbar=False)
    cross, noise = 4 * kernel(X, ARMS), 0.5**2 + (2 * 0.3) ** 2
    gain = np.linalg.solve(4 * kernel(X, X) + noise * np.eye(9), cross).T
    assert_allclose(found.summary()["mean"], 1 + gain @ (Y - 1), atol=1e-3)
