"""When time counts as a rival source of an array, rule by rule."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_arc.model.arrays import time_rivals as rivals
from pymc_arc.model.arrays.frame import Frame
from pymc_arc.model.arrays.search import Match, Piece, Way
from pymc_arc.model.arrays.timelines import Timeline
from pymc_arc.model.inputs import Levels
from tests.model.test_array_labels_and_rivals import read, verdict
from tests.model.test_array_sources import AGE, DATES, EVEN, ROW, STEPPED, N, model_of

STEP = ROW // 6


def vector(relation, values, column=STEPPED, constant=None):
    constant = pt.constant(values if constant is None else constant)
    return rivals._Vector(constant, 1.0 * values, "price", column, rivals._Relation[relation])


TERMS = {
    "known": vector("KNOWN", np.tanh(STEPPED)),
    "known flag": vector("KNOWN", STEPPED > 3.7),
    "known bands": vector("KNOWN", 2 * (STEP // 2)),
    "line": vector("LINE", STEPPED - 3.6),
    "cube": vector("CURVED_FORMULA", (STEPPED - 3.6) ** 3),
    "log": vector("CURVED_FORMULA", np.log(STEPPED)),
    "dummy": vector("DUMMY", STEPPED == 4),
    "bands": vector("STEPS", 2 * (STEP // 2)),
    "codes": vector("STEPS", STEP * 3 % 4),
    "kink": vector("CURVE", np.maximum(STEPPED, 3.7)),
    "basis": vector("CURVE", np.sin(STEPPED), constant=np.c_[AGE, np.sin(STEPPED)]),
}
KNOWN = {"known", "known flag", "known bands"}


@pytest.mark.parametrize(
    ("name", "carriers"),
    [
        ("line", {*KNOWN, "log", "kink", "basis"}),
        ("cube", {*KNOWN, "log", "kink", "basis"}),
        ("log", {*KNOWN, "line", "cube", "kink", "basis"}),
        ("dummy", {"known", "known bands", "line", "cube", "log", "codes", "basis"}),
        ("bands", TERMS.keys() - {"bands"}),
        ("codes", TERMS.keys() - {"codes", "bands"}),
        ("kink", {*KNOWN, "line", "cube", "log", "basis"}),
        ("basis", {*KNOWN, "line", "cube", "log"}),
    ],
)
def test_which_terms_carry_a_column_for_which(name, carriers):
    others = TERMS.keys() - {name}
    assert {x for x in others if rivals._carries(TERMS[x], TERMS[name])} == carriers


def test_a_term_that_is_used_twice_is_one_term_but_a_score_is_not_its_index():
    known, bands = TERMS["known bands"], TERMS["bands"]
    assert rivals._is_another(known, bands) and rivals._is_another(TERMS["codes"], bands)
    assert not rivals._is_another(bands, bands) and not rivals._is_another(known, known)


FRAME = Frame.of(
    {"price": STEPPED, "shop": np.array(list("abcd"))[STEP], "held": np.cos(STEPPED), "age": AGE}
    | {"one": lambda rows: np.tanh(rows.price), "two": lambda rows: rows.price * rows.age}
)


@pytest.mark.parametrize(
    ("name", "way", "values", "is_whole", "relation"),
    [
        ("price", "COLUMN", STEPPED, False, "KNOWN"),
        ("price", "LOOKUP", np.cos(STEPPED), False, "KNOWN"),
        ("price", "FORMULA", 3 - STEPPED, False, "LINE"),
        ("price", "LOOKUP", np.log(STEPPED), False, "CURVED_FORMULA"),
        ("price", "LOOKUP", STEP == 1, False, "DUMMY"),
        ("price", "LOOKUP", STEP > 1, False, "STEPS"),
        ("price", "LOOKUP", STEP // 2 / 2, False, "CURVE"),
        ("shop", "COLUMN", STEP, True, "KNOWN"),
        ("shop", "COLUMN", STEP, False, "STEPS"),
        ("shop", "LOOKUP", STEP == 1, False, "DUMMY"),
        ("shop", "LOOKUP", STEP / 2, False, "CURVE"),
    ],
    ids=range(11),
)
def test_how_a_vector_stands_to_its_column(name, way, values, is_whole, relation):
    match = Match(name, Way[way], FRAME.columns[name])
    assert rivals._relation(FRAME, 1.0 * values, match, is_whole).name == relation


def test_only_what_varies_and_is_made_from_one_vector_is_weighed():
    def found(values, name, way):
        piece = Piece(values, Match(name, way, FRAME.columns.get(name, values)))
        return [*rivals._vectors(FRAME, pt.constant(values), piece, False)]

    [one] = found(np.tanh(STEPPED), "one", Way.FUNCTION)
    assert one.name == "price" and (one.column == STEPPED).all()
    assert not found(STEPPED * AGE, "two", Way.FUNCTION)
    matrix = np.c_[STEP == 1, np.ones(N), np.sin(STEPPED)]
    assert [x.relation.name for x in found(matrix, "price", Way.LOOKUP)] == ["DUMMY", "CURVE"]


def test_a_plain_trend_counts_from_0_or_1_and_a_usual_scaling_is_one_of_four():
    assert all(map(rivals._is_plain_trend, [ROW, ROW + 1, ROW / N, (ROW + 1) / N]))
    assert not any(map(rivals._is_plain_trend, [ROW + 2, ROW / (N - 1), 2 * ROW]))
    usual = [EVEN / 7, EVEN - 9, (EVEN - 3.5) / 7, (EVEN - 2) / 3]
    assert all(rivals._is_usual_scaling(x, EVEN) for x in usual)
    others = [(EVEN - 1) / 7, (EVEN - 9) / 7, (EVEN - 2) / 4, (EVEN + 1) / 6]
    assert not any(rivals._is_usual_scaling(x, EVEN) for x in others)


GROWTH, COUNT, MIXED = 2 ** (ROW / 8), ROW + 1.0, STEPPED[ROW * 7 % N]


@pytest.mark.parametrize(
    ("term", "with_dates", "without"),
    [
        (vector("LINE", EVEN / 7, EVEN), "ACCEPT", "ACCEPT"),
        (vector("LINE", 3 * COUNT, COUNT), "WARN", "WARN"),
        (vector("LINE", COUNT / N, COUNT), "REFUSE", "REFUSE"),
        (vector("LINE", (STEPPED - 1) / 7), "REFUSE", "WARN"),
        (vector("LINE", STEPPED - 1), "ACCEPT", "ACCEPT"),
        (vector("LINE", (MIXED - 1) / 7, MIXED), "ACCEPT", "ACCEPT"),
        (vector("LINE", (GROWTH - 2) / 3, GROWTH), "ACCEPT", "ACCEPT"),
        (vector("CURVED_FORMULA", ROW, GROWTH), "REFUSE", "REFUSE"),
        (vector("CURVED_FORMULA", np.log(GROWTH), GROWTH), "WARN", "WARN"),
        (vector("CURVED_FORMULA", ROW**2, 1.0 * ROW), "ACCEPT", "ACCEPT"),
        (vector("DUMMY", STEP == 1), "REFUSE", "WARN"),
        (vector("STEPS", 2 * ROW, GROWTH), "REFUSE", "REFUSE"),
        (vector("CURVE", AGE, AGE), "ACCEPT", "ACCEPT"),
    ],
    ids=range(13),
)
def test_the_verdict_with_dates_and_without(term, with_dates, without):
    days = Timeline.of_dates("days", pd.date_range("2024-01-01", periods=N).to_numpy())
    found = [rivals._verdict(term, x, False).name for x in (days, Timeline.of_rows(N))]
    assert found == [with_dates, without]


def test_another_columns_terms_carry_nothing_and_a_later_timeline_is_tried():
    data, step = {"price": STEPPED, "age": AGE}, 1.0 * (STEP > 1)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") * pm.Data("age", AGE) + pm.Normal("b") * step)
    assert verdict(model, data) == "read"
    born = pd.Timestamp("1990-01-01") + pd.to_timedelta(np.floor(1e3 * AGE), "D")
    assert verdict(model_of([STEPPED, step]), data | {"born": born}) == "warned"


def test_a_message_names_the_first_column_in_doubt_and_how_it_was_read():
    model = model_of([np.log(EVEN), EVEN - 1, EVEN - 1.5], True)
    [doubt] = read(model, {"price": EVEN}).doubts
    assert "has a column 1 that is read as price - 1, though it also follows the order" in doubt
    reading = read(model_of([np.log(EVEN), EVEN - 1, ROW, ROW / N], True), {"price": EVEN})
    [why] = reading.unmatched.values()
    assert why.startswith("has a column 2 that may be made from 'price' or from the order")
    assert not reading.doubts and not reading.parts
    rival = rivals.TimeRival(TERMS["kink"], Timeline.of_dates("the days", DATES), False)
    assert "which is read as a function of 'price'" in rival.warning(FRAME)
    indexed = FRAME.with_index("price", STEP, Levels(list("abcd"), positions=True, shown=True))
    assert "one value for each 'price'" in rival.refusal(indexed)
    assert "the function that makes it" in rival.refusal(FRAME)
