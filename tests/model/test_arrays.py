"""Arrays that were made in NumPy, with arms and contexts in the frame's own units."""

import pickle
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import pymc_arc as arc
from tests.families import gaussian_posterior

RNG = np.random.default_rng(0)
PAST = pd.DataFrame({"price": RNG.uniform(5, 10, 60), "week": np.tile(np.arange(1, 13), 5)})
PAST["shop"], PAST["heat"] = RNG.choice(["x", "y", "z"], 60), RNG.normal(20, 3, 60)
PAST["sold"] = RNG.normal(size=60)
MEAN, SD = PAST.price.mean(), PAST.price.std()
OVER = {"over": lambda rows: np.maximum(rows.price - 10, 0)}


def model_of(columns, past=PAST, as_matrix=False):
    design = columns(past)
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b", shape=len(design))
        terms = (b[i] * np.asarray(x) for i, x in enumerate(design))
        mean = np.column_stack(design) @ b if as_matrix else sum(terms)
        pm.Normal("sold", a + mean, observed=past.sold)
    return model


def exact(columns, new, more=None):
    """The posterior mean at some new rows, after the past ones and any ``more``."""
    rows = pd.concat([PAST, more]) if more is not None else PAST
    x, at = (np.column_stack([np.ones(len(y)), *columns(y)]) for y in (rows, new))
    size = x.shape[1]
    return at @ gaussian_posterior(np.zeros(size), np.eye(size), x, rows.sold.to_numpy(), 1.0)[0]


def check(columns, arms, context=None, data=PAST, as_matrix=False, **options):
    """Hold a bandit's means against the exact ones, before and after a pull. Return the bandit."""
    found = arc.Bandit(model_of(columns, as_matrix=as_matrix), arms, data=data, **options)
    new = pd.DataFrame(arms).assign(**context or {})
    assert_allclose(found.summary(context)["mean"], exact(columns, new), rtol=1e-6)
    found.update(found.choose(context, available=[1]), 2.0)
    expected = exact(columns, new, new.iloc[[1]].assign(sold=2.0))
    assert_allclose(found.summary(context)["mean"], expected, rtol=1e-6)
    return found


FORMULAS = {
    "standardised": lambda x: (x - MEAN) / SD,
    "log": np.log,
    "log10, centred": lambda x: np.log10(x) - 0.8,
    "log1p": np.log1p,
    "root": np.sqrt,
    "reciprocal": lambda x: 1 / x,
    "any power": lambda x: x**0.37,
    "cube of standardised": lambda x: ((x - MEAN) / SD) ** 3,
    "square about a number": lambda x: (x - 7) ** 2,
    "in 32 bits": lambda x: (x / 3).astype("float32"),
}


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.mostly_slow
def test_a_formula_holds_beyond_the_values_seen(name):
    found = check(lambda x: [FORMULAS[name](x.price)], {"price": [2.0, 14.0]})
    assert re.search("is read as .*price", found.explain())


def test_a_matrix_of_transforms_with_a_context_survives_a_file_and_a_pickle(tmp_path):
    def columns(x):
        return [x.price, x.price**2, np.log(x.heat), (x.shop == "y") * 1.0, x.week**2]

    context = {"heat": 30, "shop": "y", "week": 2.5}
    found = check(columns, {"price": [2.0, 14.0]}, context, as_matrix=True)
    found.save(tmp_path / "state")
    twin = pickle.loads(pickle.dumps(found)).restore(tmp_path / "state")
    assert twin.summary(context).equals(found.summary(context))


def basis(x):
    return [*BSpline.design_matrix(x.week, [0] * 4 + [4, 8] + [13] * 4, 3).toarray().T]


@pytest.mark.parametrize("as_matrix", [True, False])
def test_a_look_up_serves_at_values_seen_and_a_function_at_any(as_matrix):
    check(basis, {"week": [2, 9]}, as_matrix=as_matrix)
    with pytest.raises(arc.ModelError, match="'week' must be a value that `data` has.*function"):
        arc.Bandit(
            model_of(basis, as_matrix=as_matrix), {"week": [2, 2.5]}, data=PAST, random_seed=0
        )
    if as_matrix:
        data = dict(PAST) | {"basis": lambda rows: np.column_stack(basis(rows))}
        check(basis, {"week": [2, 2.5]}, data=data, as_matrix=True)


def test_a_context_is_held_to_the_values_seen():
    found = check(lambda x: [x.price, np.sin(x.week)], {"price": [4, 5]}, {"week": 3})
    for call in (found.choose, found.summary, lambda context: found.update(0, 1.0, context)):
        with pytest.raises(ValueError, match="'week' must be a value that `data` has"):
            call({"week": 3.5})


def test_a_smooth_function_of_a_column_without_repeats_is_looked_up():
    check(lambda x: [np.sin(x.price)], {"price": PAST.price[:2].to_numpy()})


UNTOLD = {
    "an interaction": (lambda x: x.price * x.heat, "is no function of one"),
    "a rare flag": (lambda x: 1.0 * (x.heat > PAST.heat.nlargest(2).min()), "no function of one"),
    "a step": (lambda x: 1.0 * (x.price > 7), "is no function of one"),
    "zeros": (OVER["over"], "is 0 in every row"),
    "ones": (lambda x: 1.0 * (x.price < 11), "has an intercept beside it"),
    "a floor": (lambda x: np.maximum(x.price, 11), "has an intercept beside it"),
    "all true": (lambda x: x.price < 11, "picks the same"),
}


@pytest.mark.parametrize("name", UNTOLD)
@pytest.mark.mostly_slow
def test_what_the_data_cannot_tell_is_refused_and_a_function_tells_it(name):
    make, message = UNTOLD[name]
    arms, context = {"price": [6.0, 14.0]}, {"heat": 40}

    def columns(x):
        return [x.price, x.heat, make(x)]

    with pytest.raises(arc.ModelError, match=f"{message}.*function of the frame"):
        arc.Bandit(model_of(columns), arms, data=PAST, random_seed=0)
    check(columns, arms, context, dict(PAST) | {"made": make})


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rows: rows.price - rows.price.mean(), "one row alone.*as the numbers"),
        (lambda rows: rows.cost, "must make an array"),
        (lambda rows: 3, "a value for each row"),
        (lambda rows: rows.heat * 2, "No array in the model equals"),
    ],
)
def test_a_function_that_cannot_serve(function, message):
    model = model_of(lambda x: [x.price - MEAN])
    with pytest.raises(arc.ModelError, match=message):
        arc.Bandit(model, {"price": [1, 2]}, data=dict(PAST) | {"made": function}, random_seed=0)
    data = dict(PAST) | {"made": lambda rows: rows.price - MEAN}
    check(lambda x: [x.price - MEAN], {"price": [1, 2]}, data=data)


def test_a_function_gets_labels_and_whole_numbers():
    def made(rows):
        return np.arange(13.0)[rows.week] * (rows.shop == "x")

    data, arms = dict(PAST) | {"made": made}, {"shop": ["y", "x"]}
    check(lambda x: [made(x)], arms, {"week": 4}, data)


def test_a_column_of_ones_is_an_input_only_if_it_is_named():
    past = PAST.assign(days=1.0)

    def model(ones):
        with pm.Model() as model:
            pm.Normal("sold", pm.Normal("b", 1, 1e-9) * past.price.values * np.ones(60) * ones)
        return model

    declare = {"arms": {"price": [2, 3]}, "outcome": "sold"}
    with pytest.raises(arc.ModelError, match="may or may not be the column 'days'"):
        arc.Bandit(model(1), data=past, **declare)
    found = arc.Bandit(model(1), data=past, context={"days": None}, **declare)
    assert_allclose(found.summary({"days": 5})["mean"], [10, 15])
    assert_allclose(arc.Bandit(model(1), data=PAST, **declare).summary()["mean"], [2, 3])
    with pytest.raises(arc.ModelError, match="but so is another array"):
        arc.Bandit(model(np.ones(60)), data=past, context={"days": None}, **declare)


@pytest.mark.slow
@pytest.mark.both_versions
def test_the_named_column_is_taken_where_the_frame_also_has_its_transform():
    data = PAST.assign(logged=np.log(PAST.price), cents=100 * PAST.price)
    check(lambda x: [np.log(x.price)], {"price": [2.0, 14.0]}, data=data)
    model = model_of(lambda x: [x.week, np.sqrt(x.price)])
    with pytest.raises(arc.ModelError, match=r"may be made from each of \['price', 'cents'\]"):
        arc.Bandit(model, {"week": [1, 2]}, data=data.drop(columns="logged"), random_seed=0)
    check(lambda x: [x.week, np.sqrt(x.price)], {"week": [1, 2]}, {"price": 4})


def test_a_renumbered_index_takes_no_value_that_would_wrap_round():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", np.arange(12), 1e-9)[PAST.week.values - 1])
    found = arc.Bandit(model, {"week": [1, 12]}, data=PAST, outcome="y", random_seed=0)
    assert_allclose(found.summary()["mean"], [0, 11], atol=1e-6)
    with pytest.raises(ValueError, match="must be a value that `data` has"):
        found.add_arms({"week": [0]})


def test_rows_that_were_dropped_or_picked_are_still_matched():
    data = pd.concat([PAST, PAST.head(5).assign(sold=np.nan, price=3.0)])
    check(lambda x: [np.log(x.price), x.heat], {"price": [2.0, 14.0]}, {"heat": 1}, data)


def test_a_data_container_that_holds_a_transformed_column():
    def model(name):
        with pm.Model() as model:
            a, b = pm.Normal("a"), pm.Normal("b", shape=2)
            price = pm.Data(name, (PAST.price - MEAN) / SD)
            mean = a + b[0] * price + b[1] * pm.Data("warmth", np.log(PAST.heat))
            pm.Normal("sold", mean, observed=pm.Data("seen", PAST.sold), shape=price.shape)
        return model

    with pytest.warns(arc.SurpriseWarning, match="in the units of the pm.Data.*another name"):
        arc.Bandit(model("price"), {"price": [2.0, 14.0]}, data=PAST, random_seed=0)
    found = arc.Bandit(model("scaled"), {"price": [2.0, 14.0]}, data=PAST, random_seed=0)
    new = pd.DataFrame({"price": [2.0, 14.0], "heat": 30})
    expected = exact(lambda x: [(x.price - MEAN) / SD, np.log(x.heat)], new)
    assert_allclose(found.summary({"heat": 30})["mean"], expected)
    assert "scaled" in found.posterior(5)["constant_data"]


def test_a_column_that_never_varied_is_not_dropped_in_silence():
    data, row = PAST.assign(rival=4.0), pd.DataFrame({"price": [2.0], "sold": 1.0, "rival": 7.0})
    found = check(lambda x: [x.price - 4], {"price": [2.0, 14.0]}, data=data)
    found.update_many(row.assign(rival=4))
    with pytest.warns(arc.SurpriseWarning, match="'rival' is ignored.*add its function"):
        found.update_many(row)
    data = dict(data) | {"gap": lambda rows: rows.price - rows.rival}

    def columns(x):  # The past rows have no such column, and their rival's price is 4.
        return [x.price - x.reindex(columns=["rival"]).rival.fillna(4)]

    check(columns, {"price": [2.0, 14.0]}, {"rival": 7}, data)
