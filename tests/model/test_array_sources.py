"""Arrays and columns that agree with an arm column in the past, by design or by coincidence."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import pymc_arc as arc
from tests.families import gaussian_posterior

RNG, N = np.random.default_rng(0), 24
Y, AGE, UNEVEN = RNG.normal(size=N), RNG.uniform(2, 6, N), RNG.uniform(2, 5, N)
ROW, DATES = np.arange(N), pd.date_range("2024-01-01", periods=N, freq="MS")
STEPPED, EVEN = np.repeat([3, 3.5, 4, 4.5], 6), np.linspace(2, 5, N)
THREE = np.repeat([3, 3.5, 4.5], 8)


def model_of(design, as_matrix=False, y=Y):
    with pm.Model() as model:
        b = pm.Normal("b", shape=len(design))
        terms = (b[i] * np.asarray(x) for i, x in enumerate(design))
        pm.Normal("y", np.column_stack(design) @ b if as_matrix else sum(terms), observed=y)
    return model


def check(found, design, new, context=None, y=Y):
    """Hold a bandit's means against a regression on the columns ``design``, at those of ``new``."""
    size, x = len(design), np.column_stack(design).astype(float)
    mean = gaussian_posterior(np.zeros(size), np.eye(size), x, y, 1.0)[0]
    expected = np.column_stack(np.broadcast_arrays(*new)) @ mean
    assert_allclose(found.summary(context)["mean"], expected, rtol=1e-6, atol=1e-12)


def ends(x):
    return np.asarray(x)[[0, -1]]


def spline(x):
    return [*BSpline.design_matrix(x, [1.9] * 4 + [3.5] + [5.1] * 4, 3).toarray().T]


def standardised(x):
    return (x - x.mean()) / x.std()


# Time as a rival source. A case has the prices, the terms made of them, and a term in time.

TIMED = {
    "year": (STEPPED, lambda x: [x], DATES.year.values - 2024),
    "flag": (STEPPED, lambda x: [x], DATES >= "2025-01-01"),
    "flag of the last price": (THREE, lambda x: [np.log(x)], ROW >= 16),
    "second half of a year": (STEPPED, lambda x: [x], DATES.month.values > 6),
    "half-years": (STEPPED, lambda x: [np.log(x)], ROW // 6),
    "two prices": (np.repeat([3, 4.5], 12), lambda x: [np.log(x)], ROW // 12),
    "beside dummies": (THREE, lambda x: [x == 3.5, x == 4.5], 2 * (ROW // 8)),
    "prices that alternate": (3 + ROW % 2 / 2 + ROW // 12, lambda x: [x], ROW // 12),
    "slow wave": (EVEN, lambda x: [x], np.sin(ROW / 8)),
    "trend": (EVEN, lambda x: [np.log(x)], ROW / N),
    "trend in years": (EVEN, lambda x: [np.log(x)], ROW / 12),
    "trend beside growth": (np.geomspace(2, 5, N), lambda x: [x], ROW),
}


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize("name", TIMED)
@pytest.mark.mostly_slow
def test_a_term_in_time_is_not_read_from_the_arm_and_a_column_serves(name, as_matrix):
    price, terms, time = TIMED[name]
    model, arms = model_of(design := [*terms(price), time], as_matrix), {"price": ends(price)}
    with pytest.raises(arc.ModelError, match="from 'price' or from the dates in 'date'.*a column"):
        arc.Bandit(model, arms, data={"price": price, "date": DATES}, random_seed=0)
    with pytest.raises((arc.ModelError, arc.SurpriseWarning), match="the order of the rows"):
        arc.Bandit(model, arms, data={"price": price}, random_seed=0)
    data = {"price": price, "date": DATES, "time": time}
    if name in ("two prices", "beside dummies"):  # The price's own terms fit the time as well.
        with pytest.raises(arc.ModelError, match="each of.*add to it the function"):
            arc.Bandit(model, arms, data=data, context={"time": None}, random_seed=0)
        data |= {f"term {i}": lambda x, i=i: terms(x.price)[i] for i in range(len(design) - 1)}
    found = arc.Bandit(model, arms, data=data, context={"time": None}, random_seed=0)
    check(found, design, [*terms(ends(price)), 1], {"time": 1})


@pytest.mark.parametrize(
    "dates",
    [DATES, DATES.tz_localize("UTC"), DATES.date, DATES.to_period(), DATES.strftime("%Y-%m-%d")],
    ids=["plain", "zoned", "days", "periods", "text"],
)
def test_dates_of_any_kind_in_a_shuffled_frame(dates):
    past = pd.DataFrame({"date": dates, "price": STEPPED, "row": ROW}).sample(N, random_state=0)
    model = model_of([past.price, past.pop("row") // 12])
    for data in (past, past.set_index("date")):
        with pytest.raises(arc.ModelError, match="or from the dates in"):
            arc.Bandit(model, {"price": [3, 4.5]}, data=data, random_seed=0)


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize(
    ("price", "make"),
    [(STEPPED, lambda x: x > 3.7), (EVEN, lambda x: (x - 3.5) / EVEN.std())],
    ids=["step", "standardised"],
)
def test_what_cannot_be_told_is_warned_of_and_a_function_tells_it(price, make, as_matrix):
    design, arms = [np.log(price), make(price)], {"price": ends(price)}
    with pytest.warns(arc.SurpriseWarning, match="array of shape.*is read as.*price.*function"):
        arc.Bandit(model_of(design, as_matrix), arms, data={"price": price}, random_seed=0)
    data = {"price": price, "date": DATES, "made": lambda rows: make(rows.price)}
    check(
        arc.Bandit(model_of(design, as_matrix), arms, data=data, random_seed=0),
        design,
        map(ends, design),
    )


SORTED = {
    "standardised": (EVEN, lambda x: [standardised(x)]),
    "its powers": (EVEN, lambda x: [standardised(x) ** power for power in (1, 2, 3)]),
    "from 0 to 1": (EVEN, lambda x: [(x - 2) / 3, (x - 2) ** 2]),
    "polynomial": (EVEN, lambda x: [x, x**2, np.log(x)]),
    "scaled": (EVEN, lambda x: [x / 10, np.log(x)]),
    "spline": (np.repeat(np.linspace(2, 5, 8), 3), spline),
    "doubling": (2.0 ** (ROW // 4), lambda x: [np.log2(x)]),
    "dummies": (THREE, lambda x: [x == level for level in np.unique(x)]),
    "steps": (STEPPED, lambda x: [standardised(x), np.log(x)]),
    "uneven": (np.sort(UNEVEN), lambda x: [(x - 1) / 7, np.log(x)]),
}


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize("name", SORTED)
@pytest.mark.mostly_slow
def test_a_frame_that_is_merely_sorted(name, as_matrix):
    price, terms = SORTED[name]
    data = {"price": price, "date": DATES}
    found = arc.Bandit(
        model_of(terms(price), as_matrix), {"price": ends(price)}, data=data, random_seed=0
    )
    check(found, terms(price), map(ends, terms(price)))


INDEX, WARMTH = ROW // 8, np.array([1.8, 2.5, 2.1])
LABELS, FLAGS = np.array(list("abc"))[INDEX], list(np.eye(3)[INDEX].T)


def indexed(term):
    with pm.Model(coords={"shop": list("abc")}) as model:
        pm.Normal("y", pm.Normal("a", dims="shop")[INDEX] + pm.Normal("b") * term(), observed=Y)
    return model


def test_arms_that_were_tried_in_batches():
    model, design = indexed(lambda: WARMTH[INDEX]), [*FLAGS, WARMTH[INDEX]]
    with pytest.warns(arc.SurpriseWarning, match="function of 'shop'.*index that.*a column"):
        arc.Bandit(model, "shop", random_seed=0)
    found = arc.Bandit(
        model, "shop", data={"warmth": WARMTH[INDEX]}, context={"warmth": 2}, random_seed=0
    )
    check(found, design, [*np.eye(3), 2])
    found = arc.Bandit(indexed(lambda: pm.Data("warmth", WARMTH)[INDEX]), "shop", random_seed=0)
    check(found, design, [*np.eye(3), WARMTH])


@pytest.mark.parametrize("first", [0, 2024])
def test_a_year_for_each_label(first):
    model, arms = indexed(lambda: first + INDEX), {"shop": list("abc")}
    with pytest.raises(arc.ModelError, match="from 'shop' or from the dates"):
        arc.Bandit(model, arms, data={"shop": LABELS, "date": DATES}, random_seed=0)


# Columns that were made from an arm column


@pytest.mark.parametrize(
    ("price", "name", "make"),
    [(EVEN, "price_sq", np.square), (STEPPED, "logprice", np.log), (UNEVEN, "other", np.sqrt)],
)
def test_a_formula_of_the_arm_is_read_as_that_unless_it_is_named(price, name, make):
    design, data, new = [price, make(price)], {"price": price, name: make(price)}, np.array([1, 9])
    check(
        arc.Bandit(model_of(design), {"price": new}, data=data, random_seed=0),
        design,
        [new, make(new)],
    )
    found = arc.Bandit(
        model_of(design), {"price": new}, data=data, context={name: 2}, random_seed=0
    )
    check(found, design, [new, 2])


MADE = {
    "a formula, or chance": (STEPPED, lambda x: x.price**2),
    "product": (ROW % 2, lambda x: x.price * x.age),
    "centred product": (UNEVEN, lambda x: (x.price - 3) * (x.age - 4)),
    "ratio": (UNEVEN, lambda x: x.price / x.age),
    "difference": (UNEVEN, lambda x: x.price - x.age),
    "step": (np.tile([1, 2, 4, 5], 6), lambda x: 1.0 * (x.price > 3)),
}


@pytest.mark.parametrize("name", MADE)
@pytest.mark.mostly_slow
def test_a_column_made_from_the_arm_is_no_context_and_its_function_serves(name):
    price, make = MADE[name]
    past = pd.DataFrame({"price": price, "age": AGE}).assign(made=make)
    design, new = [price, AGE, past.made], pd.DataFrame({"price": [1, 5], "age": 3})
    model, arms = model_of(design), {"price": new.price}
    objection = arc.SurpriseWarning if name == "step" else arc.ModelError
    with pytest.raises(objection, match="'made' would be a context.*'price'.*its function"):
        arc.Bandit(model, arms, data=past, random_seed=0)
    found = arc.Bandit(model, arms, data=dict(past) | {"made": make}, random_seed=0)
    check(found, design, [new.price, 3, make(new)], {"age": 3})
    found = arc.Bandit(model, arms, data=past, context={"made": None}, random_seed=0)
    check(found, design, [new.price, 3, 2], {"age": 3, "made": 2})


def test_a_product_with_a_label_of_the_arms_dimension():
    def make(rows):
        return (rows.shop == "b") * rows.age

    past = pd.DataFrame({"shop": LABELS, "age": AGE}).assign(made=make)
    model = indexed(lambda: past.made.values)
    with pytest.raises(arc.ModelError, match="made from the arm column 'shop' and 'age'"):
        arc.Bandit(model, "shop", data=past, random_seed=0)
    found = arc.Bandit(model, "shop", data=dict(past) | {"made": make}, random_seed=0)
    check(found, [*FLAGS, past.made], [*np.eye(3), [0, 3, 0]], {"age": 3})


def test_a_count_of_the_rows_stays_a_context():
    found = arc.Bandit(
        model_of([EVEN, ROW]), {"price": [1, 9]}, data={"price": EVEN, "week": ROW}, random_seed=0
    )
    check(found, [EVEN, ROW], [[1, 9], 30], {"week": 30})


def test_a_data_container_that_was_made_from_the_arm():
    def model(square):
        with pm.Model() as model:
            b, price = pm.Normal("b", shape=2), pm.Data("price", UNEVEN)
            pm.Normal("y", b[0] * price + b[1] * square(price), observed=Y)
        return model

    held, arms, design = model(lambda _: pm.Data("sq", UNEVEN**2)), {"price": [1, 9]}, [UNEVEN]
    with pytest.warns(arc.SurpriseWarning, match="'sq' is a context.*compute it in the model"):
        arc.Bandit(held, arms, random_seed=0)
    check(
        arc.Bandit(held, arms, context={"sq": 2}, random_seed=0), [*design, UNEVEN**2], [[1, 9], 2]
    )
    check(
        arc.Bandit(model(lambda x: x**2), arms, random_seed=0),
        [*design, UNEVEN**2],
        [[1, 9], [1, 81]],
    )


# An outcome in other units than its column


@pytest.mark.parametrize("make", [np.log, standardised, np.tanh])
@pytest.mark.parametrize("dropped", [0, 2])
@pytest.mark.mostly_slow
def test_a_transformed_outcome_is_warned_of(make, dropped):
    def frame(y):
        return {"price": np.r_[UNEVEN, [1] * dropped], "y": np.r_[y, [np.nan] * dropped]}

    model, arms, y = model_of([UNEVEN], y=make(AGE)), {"price": [1, 9]}, make(AGE)
    with pytest.warns(arc.SurpriseWarning, match="not the column 'y'.*transform them"):
        arc.Bandit(model, arms, data=frame(AGE), random_seed=0)
    found = arc.Bandit(model, arms, data=frame(y), random_seed=0)
    found.update_many({"price": UNEVEN[:3], "y": y[:3]}, past=True)
    check(found, [np.r_[UNEVEN, UNEVEN[:3]]], [[1, 9]], y=np.r_[y, y[:3]])


@pytest.mark.parametrize("curve", [np.log, np.log1p, np.sqrt])
def test_a_function_of_a_column_that_never_varied_is_not_taken_for_a_constant(curve):
    past = pd.DataFrame({"price": UNEVEN, "size": 7.0})
    model = model_of([past.price, curve(past["size"])])
    with pytest.raises(arc.ModelError, match="'size', which is the same in every row"):
        arc.Bandit(model, {"price": [2.0, 3.0], "size": [7.0, 9.0]}, data=past, random_seed=0)
