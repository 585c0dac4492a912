"""Bambi's HSGP terms and bounded responses at new rows, against its own basis and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_arc.model.bambi import BambiOrigin
from pymc_arc.model.observations import Rows
from pymc_arc.model.pointwise import pointwise
from pymc_arc.model.reward import ExpectedReward
from tests.model.problems import problem_of
from tests.model.test_bambi import bmb, pytestmark, rows  # noqa: F401
from tests.model.test_bambi_origin import made
from tests.model.test_bambi_terms import PAST, build


@pytest.mark.slow
@pytest.mark.parametrize(
    "term",
    [
        "hsgp(hours, age, m=3, c=2, scale=True, drop_first=True)",
        "hsgp(np.log(age), m=3, L=4, scale=False, centered=True)",
    ],
)
def test_a_basis_keeps_its_centre_and_its_scale_for_a_few_rows(term):
    model = build(f"y ~ variant + {term}")
    model.set_alias({term: "curve"})
    origin = BambiOrigin(model)
    parts = origin.read(origin.model, ()).parts
    [built] = [x.data for x, [part] in parts.items() if "basis" in (part.name or "")]
    for few in [5], [7, 2, 11]:
        found = made(origin, "basis", **PAST.loc[few, ["age", "hours"]])
        assert_allclose(found, built[few], atol=1e-12)


BOUNDED = rows(12).assign(y=np.linspace(1.1, 1.9, 12), low=np.linspace(0, 1, 12))
BOUNDED["high"] = [3.0] * 11 + [4.0]


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("response", "bounds"),
    [
        ("truncated(y, ub=high)", lambda x: (-np.inf, x["high"])),
        ("truncated(y, 0.5, high)", lambda x: (0.5, x["high"])),
        ("truncated(y, low, 3)", lambda x: (x["low"], 3)),
        ("constrained(y, 0.5, 3)", lambda x: (0.5, 3)),
    ],
)
def test_each_bound_of_each_row_is_on_its_own_side(response, bounds):
    model = bmb.Model(f"{response} ~ 0 + variant", BOUNDED, auto_scale=False)
    problem = problem_of(model, "variant", outcome=None)
    mu, sigma = np.array([0.3, 2.5, 1.2]), 0.8
    thetas = problem.arrange({"variant": [mu], "sigma": [sigma]})

    def law(mean, inputs):
        low, high = bounds(inputs)
        return stats.truncnorm((low - mean) / sigma, (high - mean) / sigma, mean, sigma)

    new, y = {"low": np.array([0.7, -1.0]), "high": np.array([2.0, 6.0])}, np.array([1.0, 2.8])
    contexts = np.column_stack([np.zeros((2, 0)), *(new[x.name] for x in problem.layout.context)])
    expected = law(mu, {name: x[0] for name, x in new.items()}).mean()
    assert_allclose(ExpectedReward(problem)(thetas, tuple(contexts[0]))[0], expected, rtol=1e-3)
    history = Rows(np.array([2, 0]), contexts, (y,), np.ones(2), np.arange(2))
    logs = np.r_[law(np.resize(mu, 12), BOUNDED).logpdf(BOUNDED.y), law(mu[[2, 0]], new).logpdf(y)]
    assert_allclose(pointwise(problem, 0, thetas, history).log_likelihood[0], logs, rtol=1e-6)
