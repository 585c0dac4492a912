"""Plain arrays in frames whose labels are in no order, or whose columns may be taken for others."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_arc as arc
from pymc_arc.model.arrays.origin import PlainArrays
from tests.model.test_array_sources import (
    AGE,
    DATES,
    EVEN,
    INDEX,
    LABELS,
    ROW,
    STEPPED,
    UNEVEN,
    N,
    Y,
    check,
    indexed,
    model_of,
)

SHOP = np.array(list("mzakkmazzamkmmkzaakzmzka"))
PRICES = np.array([1.5, 9.0])


def of_shop(shops, numbers):
    return np.array([dict(zip("akmz", numbers))[x] for x in shops])


def read(model, data, arms=("price",)):
    return PlainArrays(data).with_inputs(arms, ()).read(model, arms)


def test_each_label_keeps_its_effects_however_the_model_numbers_it():
    first, second, warmth = (3, 1, 5, 0), (2, 3, 1, 0), (0.3, -1.2, 2.5, 0.9)

    def made(rows):
        return (rows.shop == "z") * rows.age

    def design(rows):
        flags = np.c_[np.eye(6)[of_shop(rows.shop, first)], np.eye(4)[of_shop(rows.shop, second)]]
        return [*(flags * np.repeat([1, 2], [6, 4])).T, of_shop(rows.shop, warmth), made(rows)]

    past = pd.DataFrame({"shop": SHOP, "age": AGE})
    with pm.Model() as model:
        mean = pm.Normal("a", shape=6)[of_shop(SHOP, first)]
        mean += 2 * pm.Normal("c", shape=4)[of_shop(SHOP, second)]
        mean += pm.Normal("b") * of_shop(SHOP, warmth) + pm.Normal("d") * made(past).values
        pm.Normal("y", mean, observed=Y)
    new = pd.DataFrame({"shop": list("kzma"), "age": 3.0})
    found = arc.Bandit(model, new[["shop"]], data=dict(past) | {"made": made}, random_seed=0)
    check(found, design(past), design(new), {"age": 3})
    more = pd.DataFrame({"shop": list("zak"), "age": [5.0, 1.0, 2.0], "y": [4.0, -3.0, 1.0]})
    found.update_many(more)
    check(found, design(pd.concat([past, more])), design(new), {"age": 3}, np.r_[Y, more.y])


def test_a_number_given_for_a_label_is_the_models_own_number():
    codes = of_shop(SHOP, (3, 1, 2, 0))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", shape=4)[codes], observed=Y)
    found = arc.Bandit(model, {"shop": [1, 3, 0]}, data={"shop": SHOP}, random_seed=0)
    found.update_many({"shop": ["a"], "y": [5.0]})
    design = [*np.eye(4)[np.r_[codes, 3]].T]
    check(found, design, [*np.eye(4)[[1, 3, 0]].T], y=np.r_[Y, 5])


def test_a_model_of_some_rows_numbers_the_labels_as_those_rows_do():
    codes, day = of_shop(SHOP, (2, 0, 3, 1)), ROW * 7 % 5
    data = {
        "shop": np.r_[list("kaz"), SHOP],
        "day": np.r_[4, 4, 1, day],
        "region": np.repeat(["north", "south"], [3, N]),
    }
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", shape=4)[codes] + pm.Normal("b", shape=5)[day], observed=Y)
    found = arc.Bandit(model, {"shop": list("zakm")}, data=data, random_seed=0)
    design = [*np.eye(4)[codes].T, *np.eye(5)[day].T]
    check(found, design, [*np.eye(4)[[1, 2, 0, 3]].T, *np.eye(5)[3]], {"day": 3})
    with pytest.raises(ValueError, match="'day' must be a whole number"):
        found.choose({"day": 1.5})


def test_look_ups_in_different_rows_serve_only_at_the_values_that_both_have():
    week = np.r_[np.tile([1, 2, 3, 5], 5), np.tile([2, 3, 5, 8], 6)]
    is_late = np.arange(44) >= 20
    with pm.Model() as model:
        pm.Normal("early", pm.Normal("a") * np.sin(week[~is_late]))
        pm.Normal("late", pm.Normal("b") * np.cos(week[is_late]))
    assert read(model, {"week": week, "late": is_late}, ["week"]).seen["week"].tolist() == [2, 3, 5]


def test_only_numbers_that_never_varied_and_are_not_read_are_watched():
    data = {"price": UNEVEN, "age": AGE, "rival": np.full(N, 4), "size": np.full(N, 7.0)}
    data["shop"] = ["a"] * N
    assert read(model_of([UNEVEN - 4, data["size"]]), data).steady == {"rival": 4}
    assert read(model_of([UNEVEN]), data).steady == {}


# Arrays that equal something by chance


@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_term_that_equals_another_is_refused(as_matrix):
    on = ROW % 3 // 2 * 1.0
    with pytest.raises(arc.ModelError, match="same as another term"):
        model = model_of([on, AGE, on**2], as_matrix)
        arc.Bandit(model, {"price": [0, 2]}, data={"price": on, "age": AGE}, random_seed=0)


def test_a_term_that_is_subtracted_is_a_twin_too():
    on = ROW % 3 // 2 * 1.0
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") * on - pm.Normal("b") * on**2, observed=Y)
    assert any("another term" in x for x in read(model, {"price": on}).unmatched.values())


def test_one_number_in_every_row_is_a_context_only_if_a_column_has_it():
    design, data = [UNEVEN, np.full(N, 5.0)], {"price": UNEVEN, "size": np.full(N, 5.0)}
    found = arc.Bandit(model_of(design), {"price": PRICES}, data=data, random_seed=0)
    check(found, design, [PRICES, 7], {"size": 7})
    design = [UNEVEN, np.full(N, 2.5)]
    check(
        arc.Bandit(model_of(design), {"price": PRICES}, data=data, random_seed=0),
        design,
        [PRICES, 2.5],
    )
    for curve in np.log, np.log1p, np.sqrt:
        [why] = read(model_of([UNEVEN, curve(data["size"])]), data).unmatched.values()
        assert "may be made from 'size'" in why


def test_one_number_in_every_row_is_no_index_and_no_second_intercept():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", shape=3)[np.full(N, 2)] * UNEVEN, observed=Y)
    [why] = read(model, {"price": UNEVEN}).unmatched.values()
    assert "picks the same" in why
    design, data = [np.ones(N), UNEVEN, AGE, np.full(N, 3.0)], {"price": UNEVEN, "age": AGE}
    [why] = read(model_of(design, True), data).unmatched.values()
    assert "an intercept beside it" in why
    assert not read(model_of(design[:3], True), data).unmatched


@pytest.mark.parametrize(
    ("beside", "rivals", "prevails"),
    [
        (AGE, ["cents"], True),
        (UNEVEN, ["cents"], False),
        (np.sqrt(UNEVEN), ["cents"], False),
        (UNEVEN, ["price_cents"], True),
        (UNEVEN, ["price_cents", "pence"], False),
    ],
    ids=range(5),
)
def test_an_input_prevails_by_its_name_or_if_no_other_array_could_be_it(beside, rivals, prevails):
    data = {x: (100 + i) * UNEVEN for i, x in enumerate(rivals)} | {"price": UNEVEN, "age": AGE}
    reading = read(model_of([np.log(UNEVEN), beside]), data)
    assert (not reading.unmatched) == prevails
    assert reading.columns.keys().isdisjoint(rivals)


def test_a_named_column_is_not_hidden_in_a_look_up_of_its_matrix():
    week = np.tile([4, 1, 6, 2, 5, 3], 4)
    design, data = [np.sin(week), 2.0 + week % 2], {"week": week, "heat": 2.0 + week % 2}
    found = arc.Bandit(
        model_of(design, True), {"week": [6, 1]}, data=data, context={"heat": None}, random_seed=0
    )
    check(found, design, [np.sin([6, 1]), 9], {"heat": 9})


def test_an_index_of_another_dimension_is_not_taken_for_the_arms():
    with pm.Model(coords={"shop": list("abc"), "day": list("xyz")}) as model:
        mean = pm.Normal("a", dims="shop")[INDEX] + pm.Normal("b", dims="day")[INDEX.copy()]
        pm.Normal("y", mean, observed=Y)
    with pytest.raises(arc.ModelError, match="indexes another dimension"):
        arc.Bandit(model, "shop", random_seed=0)


# Time as a rival, by the table in the manual


def verdict(model, data, arms=("price",)):
    reading = read(model, data, arms)
    return "refused" if reading.unmatched else "warned" if reading.doubts else "read"


@pytest.mark.parametrize(
    ("price", "term", "with_dates", "without"),
    [
        (EVEN, ROW / N, "refused", "refused"),
        (EVEN, ROW + 1.0, "refused", "refused"),
        (EVEN, ROW / 12, "refused", "refused"),
        (STEPPED, ROW // 12, "refused", "warned"),
        (STEPPED, ROW // 6, "refused", "warned"),
        (EVEN, np.sin(ROW / 8), "refused", "warned"),
        (EVEN, (EVEN - 1) / 7, "refused", "warned"),
        (EVEN, (EVEN - 3.5) / 7, "warned", "warned"),
        (EVEN, EVEN - 1, "warned", "warned"),
        (EVEN, (EVEN - 2) / 3, "warned", "warned"),
        (EVEN, ROW**2.0, "warned", "warned"),
        (EVEN, EVEN**2, "read", "read"),
        (STEPPED[ROW * 7 % N], STEPPED[ROW * 7 % N] ** 2 // 3, "read", "read"),
    ],
    ids=range(13),
)
def test_what_follows_time_beside_an_array_that_carries_the_price(price, term, with_dates, without):
    model = model_of([np.log(price), term])
    assert verdict(model, {"price": price, "date": DATES}) == with_dates
    assert verdict(model, {"price": price}) == without


def test_a_step_has_a_rival_only_if_something_else_carries_the_price():
    data, step = {"price": STEPPED, "date": DATES}, ROW // 12 * 1.0
    assert verdict(model_of([step, AGE]), data | {"age": AGE}) == "read"
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") * pm.Data("price", STEPPED) + pm.Normal("b") * step)
    assert verdict(model, data) == "refused"
    data["made"] = lambda rows: np.tanh(rows.price)
    assert verdict(model_of([np.tanh(STEPPED), step]), data) == "refused"


def test_the_flag_of_a_label_whose_rows_are_together():
    model = indexed(lambda: 1.0 * (LABELS == "b"))
    assert verdict(model, {"shop": LABELS, "date": DATES}, ["shop"]) == "warned"
    assert verdict(model, {"shop": LABELS}, ["shop"]) == "read"


def test_a_context_of_whole_numbers_may_be_the_time_itself():
    week = ROW // 4 + 1
    for column, arms, expected in (week, [], "read"), (week, ["x"], "refused"):
        assert verdict(model_of([column, week > 3]), {"x": column, "date": DATES}, arms) == expected
    assert verdict(model_of([week / 2, week > 3]), {"x": week / 2, "date": DATES}, []) == "refused"


# Cautions


@pytest.mark.parametrize(
    ("name", "column", "is_warned"),
    [
        ("low_price", UNEVEN < 3, True),
        ("low", UNEVEN < 3, False),
        ("rival_price", AGE, False),
    ],
    ids=range(3),
)
def test_a_context_that_is_named_after_the_arm_and_steps_with_it(name, column, is_warned):
    data = {"price": UNEVEN, name: 1.0 * column}
    warns = pytest.warns(arc.SurpriseWarning, match="a function of the arm column 'price'")
    with warns if is_warned else nullcontext():
        found = arc.Bandit(model_of([*data.values()]), {"price": PRICES}, data=data, random_seed=0)
    check(found, [*data.values()], [PRICES, 1], {name: 1})


def test_a_data_container_that_is_a_product_with_the_second_arm_column():
    with pm.Model() as model:
        columns = {"size": np.cos(ROW), "price": UNEVEN, "age": AGE, "both": UNEVEN * AGE}
        pm.Normal("y", sum(pm.Normal(f"b_{x}") * pm.Data(x, y) for x, y in columns.items()))
    with pytest.warns(arc.SurpriseWarning) as caught:
        arc.Bandit(model, {"size": [0, 1], "price": PRICES}, outcome="y", random_seed=0)
    assert any("'both' is a context" in str(x.message) for x in caught)
    assert all("the arm column 'price' and" in str(x.message) for x in caught)


def test_an_outcome_may_be_some_of_its_column_but_not_partly_so():
    data = {"price": np.r_[1, 2, UNEVEN], "y": np.r_[7, 8, Y], "kept": np.arange(N + 2) > 1}
    check(
        arc.Bandit(model_of([UNEVEN]), {"price": PRICES}, data=data, random_seed=0),
        [UNEVEN],
        [PRICES],
    )
    with pytest.warns(arc.SurpriseWarning, match="observes other values"):
        arc.Bandit(
            model_of([UNEVEN], y=np.minimum(Y, 0.5)), {"price": PRICES}, data=data, random_seed=0
        )
