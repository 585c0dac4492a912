"""Each declaration is refused as it is, and gives the right means once the advice is followed.

The unknown ``b`` has the prior N(1, 1), and the arms are x = 1 and x = 2 unless a case says not.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc

X = np.array([1.0, 3.0, 2.0, 5.0])
CASES = {}


def refused(message, expected=(1, 2)):
    def register(declare):
        CASES[declare.__name__] = declare, message, expected
        return declare

    return register


def lagged(x):
    return x + pt.concatenate([[0.0], x[:-1]])


@refused("not a pm.Data.*pass their frame as `data`|Pass as `data`")
def plain_array(b, mend):
    pm.Normal("y", b * X)
    return {"data": {"x": X} if mend else None}


@refused("wrap it in pm.Data")
def array_beside_data(b, mend):
    pm.Normal("y", b * pm.Data("x", X) + (pm.Data("z", X**2) if mend else X**2))
    return {"context": {"z": 0} if mend else None}


@refused("add an unobserved outcome over an arm dimension", (1 / 40, 2 / 40))
def array_and_no_frame(b, mend):
    pm.Normal("past", b * X * pm.Data("x", X**0), observed=0 * X)
    pm.Normal("y", b * np.array([1, 2]), dims="arm")
    return {"arms": "arm"} if mend else {"outcome": "past"}


@refused("write it in the model as one number")
def zeros(b, mend):
    pm.Normal("y", b * X + (0 if mend else np.zeros(4)))
    return {"data": {"x": X}}


@refused("Keep in `data` only the one")
def twins(b, mend):
    pm.Normal("y", b * X)
    return {"data": {"x": X} if mend else {"x": X, "listed": X}}


@refused("Hold the one that is 'days' in a pm.Data", (3, 6))
def two_arrays_of_ones(b, mend):
    days, other = (pm.Data("days", np.ones(4)), 1) if mend else np.ones((2, 4))
    pm.Normal("y", b * X * days * other)
    return {"data": {"x": X, "days": np.ones(4)}, "context": {"days": 3}}


@refused("two forms.*another name", (2, 3))
def two_forms(b, mend):
    pm.Normal("y", b * X + pm.Data("half" if mend else "x", X / 2))
    return {"data": {"x": X}, "context": {"half": 1} if mend else None}


@refused("can be a context only if `arms` is a table")
def transformed_context(b, mend):
    pm.Normal("y", b * pm.Data("x", X) * np.log(X + 1) if mend else b * np.log(X + 1))
    arms = {"x": [1, 2]} if mend else list("abcd")
    return {"arms": arms, "data": {"z": X + 1}, "context": {"z": np.e}}


@refused("same as another term.*transform those in the model", (2, 6))
def twin_terms(b, mend):
    x = pm.Data("x", X % 2) if mend else X % 2
    pm.Normal("y", b * x + pm.Normal("c", 1) * x**2)
    return {"data": {"x": X % 2}}


@refused("indexes another dimension.*makes it a context", (6, 7))
def twin_indexes(b, mend):
    index = np.array([0, 0, 1, 1])
    day = pm.Normal("d", [5, 9], dims="kind")[pm.Data("day", index) if mend else index.copy()]
    pm.Normal("y", pm.Normal("a", [1, 2], dims="arm")[index] + day)
    return {"arms": "arm", "context": {"day": 0} if mend else None}


@refused(r"may be made from each of \['x', 'week'\]", (1.5, 2.5))
def collinear_columns(b, mend):
    pm.Normal("y", b * X + pm.Normal("c", 1) * ((X + 3) / 20))
    data = {"x": X, "week": X + 3} | ({"scaled": lambda rows: rows.week / 20} if mend else {})
    return {"data": data, "context": {"week": 10} if mend else None}


@refused("Compute such statistics outside", (-1.75, -0.75))
def centred(b, mend):
    x = pm.Data("x", X)
    pm.Normal("y", b * (x - (X.mean() if mend else x.mean())))


@refused("Put what is known in advance in a column of its own", (1 / 40, 2 / 40))
def own_outcome(b, mend):
    pm.Normal("y", b * X + (pm.Data("known", X[::-1]) if mend else X[::-1]), observed=X[::-1])
    return {"data": {"x": X, "y": X[::-1]}, "context": {"known": 0} if mend else None}


@refused("Use them in the model")
def unused_input(b, mend):
    x = pm.Data("x", X)
    pm.Normal("y", b * x if mend else b + pm.Data("z", X))


@refused("Add an unobserved variable with dims='arm'", (1 / 2, 1))
def no_arm_dimension(b, mend):
    pm.Normal("past", b, observed=[0.0])
    pm.Normal("y", b * np.array([1, 2]), dims="arm")
    return {"arms": "arm", "outcome": "y" if mend else "past"}


@refused("Pass arms='arm'")
def labels_out_of_order(b, mend):
    pm.Normal("y", b * np.array([1, 2]), dims="arm")
    return {"arms": "arm" if mend else ["b", "a"]}


@refused("Give one label per element")
def too_many_labels(b, mend):
    pm.Normal("y", b * np.array([1, 2]))
    return {"arms": ["A", "B"] if mend else ["A", "B", "C"]}


@refused("a separate draw per arm", (1.5, 1.5))
def one_joint_draw(b, mend):
    pm.Multinomial(
        "y", 3, pt.stack([(p := pm.Beta("p", 1, 1)), 1 - p]), dims=("arm", "kind")[: 1 + mend]
    )
    return {"arms": "arm", "reward": lambda y: y[:, 0]}


@refused("set a Normal's sigma to inf")
def reveals_with_a_table(b, mend):
    x = pm.Data("x", X)
    pm.Normal("y", b * x[:, None], pt.stack([x**0, pt.switch(x > 1, 1, np.inf)], axis=1))
    return {"reward": lambda y: y[:, 0], "reveals": None if mend else {1: [0]}}


@refused("an MvNormal in place of a time series")
def time_series(b, mend):
    drift = b * pm.Data("x", X)
    if mend:
        pm.MvNormal("y", drift[:, None] * np.arange(3), np.minimum.outer(*[np.arange(3)] * 2) + 1)
    else:
        pm.GaussianRandomWalk("y", drift, 1, init_dist=pm.Normal.dist(), steps=2)
    return {"reward": lambda y: y[:, 1]}


@refused("Drop those rows", (1 / 2, 1))
def gaps_in_a_joint_draw(b, mend):
    rows = np.array([[0.0, 0.0], [1.0, np.nan]])[: 2 - mend]
    mean = b * pm.Data("x", X[: len(rows)])[:, None] * np.array([1, 0])
    pm.MvNormal("y", mean, np.eye(2), observed=rows)
    return {"reward": lambda y: y[:, 0]}


@refused("is improper; give it a distribution")
def improper_outcome(b, mend):
    pm.Normal("y", b * pm.Data("x", X)) if mend else pm.Flat("y")


@refused("Give it a proper prior")
def improper_prior(b, mend):
    pm.Normal("y", b * pm.Data("x", X) + (pm.Normal if mend else pm.Flat)("a"))


@refused("pass `reward`, a function of them", (2, 4))
def several_numbers(b, mend):
    pm.Normal("y", b * pm.Data("x", X)[:, None] * np.ones(2))
    return {"reward": (lambda y: y.sum(axis=1)) if mend else None}


@refused("Take model variables as parameters")
def random_variable_in_reward(b, mend):
    pm.Normal("y", b * pm.Data("x", X))
    return {"reward": (lambda x, b: b * x) if mend else (lambda x: b * x)}


@refused("pm.math.switch for `if`", (0, 2))
def python_in_reward(b, mend):
    pm.Normal("y", b * pm.Data("x", X))
    switch = pm.math.switch if mend else lambda test, yes, no: yes if test else no
    return {"reward": lambda x, y: switch(x > 1, y, 0)}


@refused("one entry for each arm", (0, 0))
def reward_of_another_length(b, mend):
    pm.Normal("y", b * pm.Data("x", X))
    return {"reward": lambda y: y - np.arange(1, 4 - mend)}


@refused("add it to `outcome`", (1 / 40, 2 / 40))
def observed_in_reward(b, mend):
    pm.Normal("y", b * pm.Data("x", X))
    pm.Normal("other", b * pm.modelcontext(None)["x"], observed=0 * X)
    return {"outcome": ["y", "other"][: 1 + mend], "reward": "other"}


@refused("Name only one of them in `outcome`", (0.3, 0.4))
def copies_of_each_other(b, mend):
    pm.Normal("y", 0 * b + np.array([0.3, 0.4]), observed=[0.1, 0.7])
    pm.Normal("other", b + np.array([0.1, 0.7]), observed=[0.3, 0.4])
    return {"arms": ["A", "B"], "outcome": ["y", "other"][: 2 - mend], "reward": "y"}


@refused("Declare a bandit for each kind", (0.5,))
def groups_of_two_kinds(b, mend):
    pm.Normal("level", b, observed=[0.0])
    pm.Poisson("count", pm.Gamma("rate", 1, 1), observed=[2])
    return {"arms": ["level", "count"][: 2 - mend], "outcome": None}


@refused("Name that in `context` too", (0.5 + 3, 1 + 3))
def context_that_an_outcome_causes(b, mend):
    cause = pm.Normal("cause", observed=[0.0])
    pm.Normal("reading", cause, observed=[0.0])
    pm.Normal("y", b * pm.Data("x", [1.0]) + cause, observed=[0.0])
    context = {"reading": 0} | ({"cause": 3} if mend else {})
    return {"context": context, "outcome": None, "reward": "y"}


@refused("Write it with just one of the two")
def outcome_and_row_latent(b, mend):
    pm.Normal("y", pm.Normal("level", b * pm.Data("x", X)))
    return {"reward": "level" if mend else lambda y, level: (y + level) / 2}


@refused("Write it as a function of the outcome")
def reward_of_a_vector_latent(b, mend):
    pm.Normal("y", pm.Normal("u", b * pm.Data("x", X)[:, None], shape=(4, 2)).mean(axis=1))
    return {"reward": "y" if mend else lambda u: u.max(axis=1)}


@refused(
    "Make it a pm.Data with a value for each row", (1 + 5 + 5 + 1 - 1 - 4, 2 + 5 + 5 + 2 - 2 - 4)
)
def lookahead_with_a_column_of_the_reward(b, mend):
    pm.Normal("y", b * lagged(pm.Data("x", X)))
    pm.Data("cost" if mend else "other", [1.0, 2.0, 3.0, 4.0])
    arms = {"x": [1, 2], "cost": [1, 2]}
    return {"arms": arms, "reward": lambda y, cost: y - cost, "lookahead": 1}


def lag_made_beforehand(b, mend, data):
    before = np.r_[0, X[:-1]]
    pm.Normal("y", b * lagged(pm.Data("x", X)) if mend else b * X + b * before)
    return {"data": {"x": X} | ({} if mend else data), "lookahead": 1}


@refused("hold its column in a pm.Data and lag that in the model", (12, 14))
def lag_as_an_array(b, mend):
    return lag_made_beforehand(b, mend, {})


@refused("hold its column in a pm.Data and lag that in the model", (12, 14))
def lag_as_a_function(b, mend):
    return lag_made_beforehand(b, mend, {"lag": lambda rows: np.r_[0, rows.x[:-1]]})


@refused("hold its column in a pm.Data and lag that in the model", (12, 14))
def lag_as_a_column(b, mend):
    return lag_made_beforehand(b, mend, {"lag": np.r_[0, X[:-1]]})


@refused("Name as `reward` a Deterministic that is its mean", (12, 14))
def lookahead_with_no_rule(b, mend):
    mean = pm.Deterministic("mean", b * lagged(pm.Data("x", X)))
    pm.CustomDist(
        "y", mean, dist=lambda mean, size: mean + pm.Normal.dist(size=size), shape=mean.shape
    )
    return {"reward": "mean" if mend else None, "lookahead": 1}


@refused("Use one that has an entry for each row", (12, 14))
def total_over_the_rows(b, mend):
    mean = pm.Deterministic("mean", b * lagged(pm.Data("x", X)))
    pm.Normal("y", mean), pm.Deterministic("total", mean.sum())
    return {"reward": "mean" if mend else "total", "lookahead": 1}


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.mostly_slow
def test_the_advice_works(name):
    declare, message, expected = CASES[name]

    def bandit(mend):
        with pm.Model(coords={"arm": ["a", "b"], "kind": range(2)}) as model:
            given = declare(pm.Normal("b", 1), mend) or {}
        options = {"arms": {"x": [1, 2]}, "outcome": "y", "random_seed": 0, "progressbar": False}
        return arc.Bandit(model, **options | given)

    with pytest.raises(arc.ModelError, match=message):
        bandit(False)
    assert_allclose(bandit(True).summary()["mean"], expected, atol=0.02)
