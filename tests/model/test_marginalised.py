"""A model with variables summed out is read back as the same distribution."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_arc.model.marginalised import without_marginals

pytestmark = pytest.mark.slow

X, Y = np.array([0.5, -1.0, 2.0, 0.0]), np.array([0.0, 4.5, 1.0, 2.0])


@pytest.mark.parametrize("weights", [[0.8, 0.2], [0.2, 0.5, 0.3]], ids=["two", "three"])
def test_a_category_for_each_row_becomes_a_mixture_beside_the_models_other_terms(weights):
    extras = pytest.importorskip("pymc_extras")
    with pm.Model() as model:
        if len(weights) == 2:
            kind = pm.Bernoulli("kind", weights[1], shape=4)
        else:
            kind = pm.Categorical("kind", weights, shape=4)
        b = pm.HalfNormal("b")
        pm.Potential("pull", -3 * b)
        pm.Normal("y", pm.Data("x", X) + b * kind, 1 + kind, observed=Y)
    found = without_marginals(extras.marginalize(model, ["kind"]))
    kinds = np.arange(len(weights))[:, None]
    rows = np.log(weights @ stats.norm(X + 1.7 * kinds, 1 + kinds).pdf(Y))
    expected = rows.sum() + stats.halfnorm.logpdf(1.7) + np.log(1.7) - 3 * 1.7
    assert [x.name for x in found.free_RVs] == ["b"]
    assert_allclose(found.compile_logp(mode="FAST_COMPILE")({"b_log__": np.log(1.7)}), expected)


@pytest.mark.parametrize("shared_by", ["rows", "outcomes"])
def test_a_category_that_is_shared_is_an_unknown_again(shared_by):
    extras = pytest.importorskip("pymc_extras")
    names, value = (["y"], np.array(1)) if shared_by == "rows" else ("yz", np.array([1, 0, 0, 1]))
    with pm.Model() as model:
        kind = pm.Bernoulli("kind", 0.2, shape=value.shape)
        for name in names:
            pm.Normal(name, X + 3 * kind, observed=Y)
    found = without_marginals(extras.marginalize(model, ["kind"]))
    [latent] = found.free_RVs
    expected = stats.bernoulli.logpmf(value, 0.2).sum()
    expected += len(names) * stats.norm(X + 3 * value).logpdf(Y).sum()
    assert_allclose(found.compile_logp(mode="FAST_COMPILE")({latent.name: value}), expected)
