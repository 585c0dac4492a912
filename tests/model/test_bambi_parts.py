"""The small steps by which a Bambi model is read, on terms and graphs that need no fit."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc._compat import bambi_components, bambi_response
from pymc_arc.model.bambi import BambiOrigin, is_bambi, is_centred_inside, parsed
from pymc_arc.model.bambi.columns import FormulaColumns
from pymc_arc.model.bambi.constants import RowConstants
from pymc_arc.model.bambi.draws import DrawConverter
from pymc_arc.model.bambi.predictors import centres, parsed_terms
from pymc_arc.model.bambi.success import response_levels, success_note
from pymc_arc.model.bambi.terms import TermFunction, agree
from pymc_arc.model.source import Source
from tests.model.test_bambi import bmb, pytestmark, rows  # noqa: F401
from tests.model.test_bambi_origin import made

formulae = pytest.importorskip("formulae")
PAST = rows(12).assign(day=np.arange(12) % 4, slot=np.arange(12) % 3, never=False)
TABLE = np.arange(12.0).reshape(4, 3) ** 2


def pick(day, slot=1):
    return TABLE[day, slot]


def term_of(text, past=PAST, **names):
    names |= {"np": np, "pick": pick}
    design = formulae.design_matrices(f"0 + {text}", past, extra_namespace=names)
    [term] = design.common.terms.values()
    return term


def function_of(text, past=PAST, **names):
    term = term_of(text, past, **names)
    return TermFunction(term, term.data, FormulaColumns(past, [term]))


def numbers(**columns):
    return {name: np.array(x, float) for name, x in columns.items()}


# Columns and terms


def test_a_factor_is_held_by_position_and_handed_back_in_its_own_dtype():
    size = pd.Categorical(list("lsll"), list("sml"), ordered=True)
    data = pd.DataFrame({"shop": [9, 3, 9, 7], "n": [5, 1, 2, 8], "size": size, "x": 0.5})
    data = data.assign(word=list("zazb"), on=[True, False, True, True], day=[4, 2, 1, 3])
    columns = FormulaColumns(data, [term_of("C(shop):C(n > 2)", data)])
    labels = {name: x.labels for name, x in columns.levels.items()}
    assert labels == {"shop": [3, 7, 9], "size": list("sml"), "word": list("abz")}
    assert [columns.past[x].tolist() for x in labels] == [[2, 0, 2, 1], [2, 0, 2, 2], [2, 0, 2, 1]]
    assert columns.of_kind("iu", ["shop", "n", "x", "day"]) == ["day", "n"]
    assert columns.of_kind("bf", ["x", "n"]) == ["x"] and columns.rounding == 2.0**-52
    expected = data.astype({"day": float})
    pd.testing.assert_frame_equal(columns.frame(columns.past, ["n"]), expected)
    assert FormulaColumns(data.assign(y=np.float32(1)), []).rounding == 2.0**-23


def test_a_term_names_what_is_in_its_operators_and_keywords_and_keeps_only_that():
    term = term_of("variant:pick(day, slot=slot * one)", one=1, spare=TABLE)
    assert parsed.names_in(term) == {"variant", "day", "slot", "one"}
    assert parsed.outside_shapes(term) == {"one": ()}
    [original], [kept] = map(parsed.calls_of, (term, parsed.detached(term, PAST)))
    assert "spare" in original.env.namespace and "spare" not in kept.env.namespace
    assert "one" in kept.env.namespace and "pick" in kept.env.namespace


def test_a_flag_and_a_contrast_keep_the_levels_of_the_past_for_rows_that_lack_them():
    new = numbers(day=[3, 0, 2])
    assert function_of("B(x=day)").vector(new).tolist() == [0, 1, 0]
    assert function_of("B(3 - day, success=0)").vector(new).tolist() == [1, 0, 0]
    assert function_of("binary(day - 2, 0)").vector(new).tolist() == [0, 0, 1]
    for text in "S(day)", "T(day)":
        function = function_of(text)
        assert_array_equal(function(new), function.built[[3, 0, 2]])


@pytest.mark.parametrize(
    ("text", "integers"),
    [
        ("I(day + slot)", []),
        ("I(day + pick(slot))", ["slot"]),
        ("pick(day, slot)", ["day", "slot"]),
    ],
)
def test_only_the_columns_that_must_be_are_taken_as_integers(text, integers):
    assert function_of(text).integers == integers


def test_a_term_is_nan_only_in_the_rows_that_it_cannot_take():
    new = numbers(day=[2, 9, 1], variant=[1, 0, 2], age=[1, 2, 3])
    expected = [[0, TABLE[2, 1], 0], [np.nan] * 3, [0, 0, TABLE[1, 1]]]
    assert_array_equal(function_of("variant:pick(day)")(new), expected)


def test_a_term_must_give_the_rows_that_were_built_and_one_of_no_column_is_constant():
    term, columns = term_of("age"), FormulaColumns(PAST, [])
    with pytest.raises(arc.ModelError, match="does not give Bambi's own rows"):
        TermFunction(term, term.data + (np.arange(12) == 5), columns)
    term = term_of("np.full(12, level)", level=2.5)
    assert TermFunction(term, term.data, columns)(numbers(age=[1, 2])).tolist() == [[2.5]] * 2
    with pytest.raises(arc.ModelError, match="differs by row"):
        TermFunction(term, term.data + (np.arange(12) == 5), columns)


def test_a_flag_that_never_varied_is_tried_at_both_values():
    with pytest.raises(arc.ModelError, match="depend on each other"):
        function_of("I(age * np.any(never))")


def test_many_rows_are_thinned_but_the_extreme_ones_are_tried(monkeypatch):
    monkeypatch.setattr("pymc_arc.model.bambi.terms._MOST_PAST_ROWS", 2)
    past = pd.DataFrame({"x": [5.0, 6, 1, 4, 3, 9, 7, 2]})
    function = function_of("np.abs(x - 4.1)", past)
    tried = function._past_rows_to_try()
    assert {2, 3, 5} <= {*tried} and len(tried) <= 5
    invented = function._invented_rows()["x"]
    assert np.isin(invented, past.x).sum() == 4 and invented.min() < 1 and invented.max() > 9


def test_a_few_rows_agree_by_the_spread_of_all_and_a_steady_column_by_its_size():
    one, eps = np.array([[1.0]]), 2.0**-52
    assert agree(one + 1e-9, one, eps, np.ones(1)) and not agree(one + 1e-9, one, eps)
    assert agree(-one - 4 * eps, -one, eps) and not agree(np.ones((2, 2)), np.ones(4), eps)


# Constants


def test_constants_are_found_by_their_place_and_claimed_only_at_their_values():
    x, group, ones = (pt.constant(y) for y in (PAST.age.values, PAST.day.values, np.ones(12)))
    design, rest = pt.constant(PAST[["age", "hours"]].values), pt.constant(PAST.hours.values)
    limit = pt.constant(np.full(12, 7.0))
    with pm.Model() as model:
        other = pm.Deterministic("other", pm.Normal("c") * PAST.y.values)
        effect, twin = pm.Normal("effect", shape=4), pm.Normal("twin", shape=3)
        mean = effect[group] * x + twin[PAST.slot.values] * ones + other + rest - limit
        pm.Deterministic("mu", mean + pt.dot(design, pm.Normal("b", shape=2) * np.ones(2)))
    constants = RowConstants(model, "mu", FormulaColumns(PAST, []))
    assert constants.matrices() == [design] and constants.of_effect("effect") == ([group], [x])
    assert constants.among([x[:, None], x, pt.constant(np.ones((2, 12))), other]) == [x]
    assert len(constants.unclaimed()) == 7
    terms = [SimpleNamespace(reads={name}) for name in ("age", "n")]
    for wrong in [], [x, rest]:
        with pytest.raises(arc.ModelError, match="not where Bambi usually puts it"):
            constants.claim(wrong, "slope", terms, lambda new: new["age"])
    constants.claim([x], "slope", terms, lambda new: new["age"])
    constants.claim_fillers(besides=[limit])
    assert {key: part.name for key, [part] in constants.parts.items()} == {x: "slope", ones: None}
    assert constants.parts[x][0].feature.reads == {"age", "n"} and x not in constants.unclaimed()


@pytest.mark.parametrize(
    ("dim", "name", "matrix", "expected"),
    [
        ("__obs__", "Intercept", [[1.0, -3], [-1, 3]], True),
        ("row", "Intercept", [[1.0, -3], [-1, 3]], False),
        ("__obs__", "a", [[1.0, -3], [-1, 3]], False),
        ("__obs__", "Intercept", [[1.0, -3], [-1, 2]], False),
        ("__obs__", "Intercept", [[0.0, 0], [0, 0]], False),
    ],
    ids=range(5),
)
def test_the_model_inside_has_bambis_names_and_a_centred_matrix(dim, name, matrix, expected):
    with pm.Model(coords={dim: range(2)}) as model:
        slopes = pt.dot(np.array(matrix), pm.Normal("b", shape=2))
        others = pt.dot(np.eye(2), pm.Normal("c", shape=2)) + np.array([2.0, -2.0])
        pm.Normal("y", pm.Normal(name) + slopes + others, observed=[0, 1])
    assert is_centred_inside(Source(model)) == expected and not is_bambi(model)


# Predictors and draws


def test_predictors_are_centred_only_beside_an_intercept_and_a_strange_fit_is_left_alone():
    formula = bmb.Formula("y ~ variant + age + (hours | shop)", "sigma ~ 0 + n + offset(day)")
    mu, sigma = components = bambi_components(bmb.Model(formula, PAST, auto_scale=False))
    names = [set().union(*map(parsed.names_in, parsed_terms(x))) for x in components]
    assert names == [{"variant", "age", "hours", "shop"}, {"n", "day"}]
    assert not centres(mu, False) and not centres(sigma, True)
    assert_allclose(centres(mu, True)["variant"], [1 / 3] * 2)
    converter, draws = DrawConverter(components, True), ("draw", [1.0, 2.0])
    fit = xr.Dataset({"Intercept": draws, "age": draws, "hours|shop_sigma": draws})
    fit["variant"] = ("draw", "level"), [[3.0, 0], [0, 6]]
    fit["1|shop"] = ("shop__factor_dim", "draw"), np.ones((3, 2))
    assert_allclose(converter.imported(fit)["Intercept"], np.r_[1, 2] * (2 + PAST.age.mean()))
    assert converter.exported(fit)["1|shop"].dims == ("draw", "shop__factor_dim")
    for other in (
        fit.drop_vars("Intercept"),
        fit.drop_vars("age"),
        fit.isel(level=[0]),
        fit.assign(age=("level", [1.0, 2.0])),
    ):
        assert converter.imported(other).equals(other)


def test_each_offset_and_each_slope_of_a_group_is_made_from_its_own_columns():
    formula = "y ~ 1 + offset(hours) + offset(2 * age) + (0 + variant | C(day))"
    model = bmb.Model(formula, PAST, auto_scale=False)
    model.set_alias({"y": "sales"})
    origin = BambiOrigin(model)
    new = {"hours": [1.0, 2.0], "age": [30.0, 40.0], "variant": [2, 0], "day": [1, 3]}
    assert made(origin, "offset(hours)", **new).tolist() == [1, 2]
    assert made(origin, "age", **new).tolist() == [60, 80]
    assert made(origin, "term", **new).tolist() == [[0, 0, 1], [1, 0, 0]]
    assert made(origin, "group of", **new).tolist() == [1, 3]
    assert list(origin.columns) == ["variant", "age", "hours", "day"] and origin.hidden == {"mu"}
    assert origin.levels.keys() == {"variant", "day"} and not origin.counts
    assert origin.responses["sales"].compute(numbers(y=[4])).tolist() == [[4]]

    assert origin.arm_table(new) is new
    assert origin.arm_table("day").index.tolist() == [0, 1, 2, 3]
    table = origin.arm_table(["day", "variant"])
    assert table.index[5] == (1, "c") and table.iloc[5].to_dict() == {"day": 1, "variant": "c"}
    assert origin.arm_table(["day"]).index[1] == (1,)
    with pytest.raises(arc.ModelError, match="'age' is not a factor"):
        origin.arm_table(["day", "age"])


# Responses


def test_a_response_given_by_keywords_takes_its_columns_name():
    model = bmb.Model("p(trials=n, successes=k) ~ pick(day)", PAST, "binomial", auto_scale=False)
    origin = BambiOrigin(model)
    assert [x.name for x in origin.model.observed_RVs] == [*origin.aliases.values()] == ["k"]
    assert origin.counts == {"n", "day"} and not origin.responses and not origin.censoring
    assert made(origin, "trials", n=[4.0, 6.0]).dtype == "int64"
    with pytest.raises(ValueError, match="must be a whole number"):
        made(origin, "trials", n=[4.0, np.inf])


def test_a_censored_transform_is_made_from_its_column_and_one_interval_is_refused():
    def origin_of(status):
        past = PAST.assign(ended=[*np.resize(["left", "none", "right"], 11), status])
        return BambiOrigin(bmb.Model("censored(np.log(y), ended) ~ 1", past, auto_scale=False))

    origin = origin_of("none")
    [(name, recipe)] = origin.responses.items()
    assert origin.censoring == {name: "ended"} and not origin.read(origin.model, ()).unmatched
    assert_allclose(recipe.compute(numbers(y=[2, 5])).ravel(), np.log([2, 5]))
    with pytest.raises(arc.ModelError, match="censored to intervals"):
        origin_of("interval")


def response_of(response, values, family="bernoulli"):
    past = pd.DataFrame({"y": values})
    model = bmb.Model(f"{response} ~ 1", past, family, auto_scale=False)
    return bambi_response(model), FormulaColumns(past, [])


@pytest.mark.parametrize(
    ("response", "values", "expected"),
    [
        ("y['a']", list("ba"), (["b", "a"], True, True, [0, 1])),
        ("y['b']", list("cab"), (["a", "c", "b"], True, False, [0, 0, 1])),
        ("y", pd.Categorical([7, 3]), ([7, 3], False, True, [0, 1])),
    ],
    ids=range(3),
)
def test_the_success_is_the_last_label_and_labels_are_shown_only_if_two(response, values, expected):
    assert response_levels(response_of(response, values)[0], True) == expected


def test_a_warning_suggests_the_label_that_says_yes_and_else_the_last():
    for values, level in (["No", "Yes", "unsure"], "Yes"), (list("abc"), "c"):
        with pytest.warns(arc.SurpriseWarning, match=rf"as y\['{level}'\]"):
            success_note(*response_of("y", values))
    with pytest.warns(arc.SurpriseWarning, match=r"'y' counts .* where it is 'a'.*y\['b'\]"):
        success_note(*response_of("binary(y)", list("ba")))
    assert "counts as a success" in success_note(*response_of("binary(y, 'b')", list("ba")))
