"""A model is copied and read as graphs over symbols, and one that cannot serve is told why."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.arms import dimension_labels
from pymc_arc.model.copies import copy_model, graft
from pymc_arc.model.declaration import remember
from pymc_arc.model.diagnosis import described, is_process, why_constant, why_rows_are_fixed
from pymc_arc.model.export import conditioned_model
from pymc_arc.model.fits import constant_data
from pymc_arc.model.origin import Feature, Origin, Part, Reading
from pymc_arc.model.source import Source, arbitrary_values, require_whole_data
from tests.model.problems import problem_of

X, Y = np.array([0.5, -1.0, 2.0]), np.array([1.0, 4.0, 2.0])


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"arm": ["c", "a", "b"], "day": [7, 5]}) as model:
        model.add_coord("row", length=4)
        top = pm.HalfNormal("top", initval=2.5, default_transform=None)
        b = pm.Gamma("b", 3, top, dims=("arm", "day"), default_transform=None)
        mean = pm.Deterministic("mean", b[:, 1] * pm.Data("x", X, dims="arm"), dims="arm")
        pm.Normal("y", mean, observed=Y, dims="arm")
        pm.Poisson("spare", 2, initval=4)
    return model


@pytest.fixture(scope="module")
def source(model):
    return Source(model)


def test_a_copy_lacks_all_that_depends_on_any_that_is_left_out(model):
    copy = copy_model(model, without=["b", "spare"])
    assert set(copy.named_vars) == {"top", "x"}
    assert copy.rvs_to_initial_values[copy["top"]] == 2.5


def test_grafts_keep_their_roles_dims_and_transforms_and_follow_their_new_parents(model):
    copy = copy_model(model, without=["b"])
    graft(copy, model, {"b": "b2", "mean": "mean2", "y": "y2"})
    assert copy.rvs_to_transforms[copy["b2"]] is None and copy["b2"] in copy.free_RVs
    assert (copy.deterministics, copy.observed_RVs) == ([copy["mean2"]], [copy["y2"]])
    copy.set_data("x", 3 * X)
    found, b = Source(copy), np.arange(6.0).reshape(3, 2)
    assert [*map(found.dims, ["b2", "mean2", "y2"])] == [("arm", "day"), ("arm",), ("arm",)]
    mean = found.freeze([found.distributions["y2"]])[0].owner.inputs[-2]
    assert_allclose(evaluate(mean, given={found.symbols["b2"]: b})[0], 3 * X * b[:, 1])
    assert_array_equal(found.observed["y2"], Y)


def test_labels_are_those_of_the_axis_that_is_asked_for(source):
    dims = source.dims("b")
    found = [source.labels(dims, axis) for axis in range(-3, 3)]
    assert found == [(), ("c", "a", "b"), (7, 5), ("c", "a", "b"), (7, 5), ()]
    assert source.labels(["row", None], 0) == source.labels(["row", None], 1) == ()
    assert [dimension_labels(source, x) for x in ("day", "row")] == [[7, 5], [0, 1, 2, 3]]
    with pytest.raises(arc.ModelError, match="no dimension 'Day'. Did you mean 'day'"):
        dimension_labels(source, "Day")


def test_each_variable_is_known_by_its_graph_with_its_dims_and_size(source):
    dims, [mean] = source.named_dims(), source.read([source.model["mean"]])
    assert dims[mean] == dims[source.inputs["x"]] == ("arm",)
    assert dims[source.symbols["b"]] == ("arm", "day")
    b = source.latent("b")
    assert (b.shape, b.size, source.latent("top").size) == ((3, 2), 6, 1)
    shape, scale = evaluate(*b.parameters, given={source.symbols["top"]: 4.0})
    assert (shape == 3).all() and (scale == 0.25).all()


def test_opening_replaces_the_given_symbols_and_freezes_the_others(source):
    x, y = source.inputs["x"], source.symbols["y"]
    assert_allclose(evaluate(*source.opener({x: pt.constant(Y)})([2 * x + y]))[0], 3 * Y)
    assert_allclose(evaluate(*source.freeze([2 * x + y]))[0], 2 * X + Y)


def test_a_graph_is_tried_at_the_same_valid_unknowns_each_time(source):
    b, top, spare = (source.symbols[x] for x in ("b", "top", "spare"))
    graph, x = b[:, 0] * source.inputs["x"] + top, source.inputs["x"]
    values = source.example_latents([graph, x])
    assert set(values) == {b, top} and len(np.unique(values[b])) == 6
    assert ((values[b] > 0) & (values[b] < 1)).all() and arbitrary_values([spare])[spare] == 0
    assert_allclose(source.example_evaluator([graph], [x])(Y)[0], values[b][:, 0] * Y + values[top])


def test_a_datums_symbol_has_64_bits_and_any_number_of_rows():
    with pm.Model() as model:
        pm.Data("narrow", np.ones((2, 3), "float32")), pm.Data("count", np.ones(2, "int8"))
        pm.Data("lone", 0.5)
    found = Source(model)
    types = [(x.dtype, x.type.shape) for x in found.inputs.values()]
    assert types == [("float64", (None, 3)), ("int64", (None,)), ("float64", ())]


def test_a_name_gets_the_models_prefix_or_its_alias_only_where_the_model_has_that():
    with pm.Model("shop") as model:
        pm.Normal("b"), pm.Normal("slope")
    origin = Origin()
    origin.aliases = {"gain": "shop::slope"}
    found = Source(model, origin)
    names = ["b", "shop::b", "gain", "other", 3]
    assert [*map(found.full_name, names)] == ["shop::b", "shop::b", "shop::slope", "other", 3]


def test_a_matrix_is_split_only_if_it_alone_has_a_named_column():
    with pm.Model(coords={"f": ["u", "v"], "g": ["v", "w"], "row": range(3)}) as model:
        pm.Data("A", np.c_[X, Y], dims=("row", "f")), pm.Data("B", np.c_[Y, X], dims=("row", "g"))
        pm.Data("u", 1.0)
    split = Source(model, named=["w"])
    assert list(split.data) == ["A", "v", "w", "u"] and split.input_dims["w"] == ("row",)
    assert_array_equal([split.data["v"], split.data["w"]], [Y, X])
    assert list(Source(model, named=["v", "u"]).data) == ["A", "B", "u"]
    assert list(Source(model, named=["u"]).data) == ["A", "B", "u"]


class Told(Origin):
    """An origin that is told the parts of each constant, by its shape."""

    def __init__(self, parts, columns):
        super().__init__()
        self._parts, self.columns = parts, columns

    def read(self, model, named):
        constants = model["y"].owner.inputs[-2].owner.inputs
        return Reading(parts=dict(zip(constants, self._parts)), columns=dict(self.columns))


def test_a_constant_is_put_together_again_from_inputs_features_and_one_number():
    whole = np.array([2, 0, 4])
    with pm.Model() as model:
        pm.Normal("y", pt.constant(np.c_[np.full(3, 7.0), X**2, X]) * pt.constant(whole[:, None]))
        pm.Data("held", Y)
    square, half = (Feature(frozenset("x"), None) for _ in range(2))
    matrix = [Part(None, np.full(3, 7.0)), Part("square", X**2, square), Part("x", X)]
    found = Source(model, Told([matrix, [Part("half", whole * 1.0, half)]], {"x": X}))
    new = np.array([[1.0, 2], [3, 4], [0.5, 1.5]])
    given = dict(zip([found.inputs["x"], found.features["square"], found.features["half"]], new))
    [mean] = evaluate(found.distributions["y"].owner.inputs[-2], given=given)
    assert_allclose(mean, np.array([[7, 3, 1], [7, 4, 2]]) * [[0.5], [1.5]])
    with pytest.raises(arc.ModelError, match="'held' in two forms"):
        Source(model, Told([], {"x": X, "held": X}))


def test_a_minibatch_is_refused_in_any_observed_variable():
    with pm.Model() as model:
        pm.Normal("whole", observed=Y)
        pm.Normal("part", observed=pm.Minibatch(Y, batch_size=2), total_size=3)
    with pytest.raises(arc.ModelError, match="'part' is not a plain"):
        require_whole_data(model)


def test_recorded_data_get_an_axis_of_their_own_where_no_dim_fits():
    with pm.Model(coords={"day": [7, 5]}) as model:
        pm.Data("pairs", np.eye(2), dims=("day", "day")), pm.Data("bare", np.ones((1, 3)))
        pm.Data("grown", [1.0, 2.0], dims="day").set_value(X)
    found = constant_data(model)
    dims = [found[x].dims for x in ("pairs", "bare", "grown")]
    assert dims == [("day", "pairs_dim_1"), ("bare_dim_0", "bare_dim_1"), ("grown_dim_0",)]
    assert found["day"].values.tolist() == [7, 5] and found["grown"].sel(grown_dim_0=2) == X[2]


# Which unknowns are learnt


def test_unknowns_are_kept_for_the_reward_data_potentials_and_constraints_and_their_parents():
    with pm.Model(coords={"arm": [0, 1]}) as model:
        pm.Normal("idle", pm.Normal("idle_parent"))
        b = pm.Normal("b", pm.Normal("parent", pm.Normal("grandparent")), dims="arm")
        pm.Normal("past", pm.Normal("by_data"), observed=Y)
        pm.Potential("pull", -(pm.Normal("by_potential") ** 2))
        ordered = {"shape": 2, "transform": pm.distributions.transforms.ordered, "initval": [0, 1]}
        pm.Normal("tied", b, **ordered), pm.Normal("untied", **ordered), pm.Normal("by_reward")
        pm.Normal("y", b, dims="arm")
    found = problem_of(model, reward=lambda y, by_reward: y * by_reward)
    kept = ["grandparent", "parent", "b", "by_data", "by_potential", "tied", "by_reward"]
    assert [x.name for x in found.latents] == kept and found.unknown_count == 9
    assert set(found.ignored) == {"idle", "idle_parent", "untied"}
    assert {x.name for x in conditioned_model(found, found.no_rows).free_RVs} == set(kept)


# Declarations that are refused or warned of


@pytest.fixture(scope="module")
def funnel():
    with pm.Model(coords={"arm": [0, 1]}) as model:
        first = pm.Normal("first", b := pm.Normal("b", dims="arm"), dims="arm")
        pm.Normal("y", first + b, dims="arm"), pm.Normal("known", pm.Data("x", 1.0), dims="arm")
        pm.Normal("past", pm.Normal("cause", b, dims="arm"), observed=[1.0, 2.0], dims="arm")
    return model


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"outcome": ["first", "y"], "reward": "y", "optional": "first"}, "'first' cannot be opt"),
        ({"optional": ["y", "z"]}, "names 'z', which is not an outcome"),
        ({"optional": ["y", 1]}, "list of the names"),
        ({"outcome": ["first", "y"]}, r"several numbers \('first', 'y'\).*of them.$"),
        ({"outcome": "known"}, "nothing to learn"),
        ({"outcome": "cause"}, "'cause' is a parent of data"),
        ({"reward": lambda y: y.sum()}, r"one number per arm, \(2,\), not \(\)"),
        ({"reward": lambda y: y + y[np.array([0, 5])]}, "cannot be evaluated for 2 arms"),
        ({"reward": lambda y, past: y}, "observed variable 'past'"),
        ({"reward": "B"}, "not in the model. Did you mean 'b'"),
        ({"reward": lambda y: y + pm.Normal.dist()}, "random variable directly"),
        ({"reward": 3}, "must be a function"),
        ({"lookahead": 1}, "`lookahead` is for rows"),
        ({"context": ["x"]}, "must map the names"),
        ({"context": {"x": [1, 2]}}, "In `context`: 'x' must be a single"),
    ],
)
@pytest.mark.mostly_slow
def test_a_declaration_is_refused_for_its_own_fault(funnel, terms, message):
    with pytest.raises(arc.ModelError, match=message):
        problem_of(funnel, **terms)


def test_a_conditioned_model_gets_back_each_outcome_and_takes_those_by_default(funnel):
    parent = problem_of(funnel, outcome=["first", "y"], reward="y")
    model = remember(conditioned_model(parent, parent.no_rows), parent)
    child = problem_of(model, outcome=None, reward="y")
    assert [x.name for x in child.outcomes] == ["first", "y"] and child.chained
    assert "y" not in model.named_vars


def test_a_labelled_constant_is_warned_of_only_if_it_has_the_arms_in_another_order(funnel):
    def declare(index):
        cost = pd.Series([1.0, 2.0], index)
        problem_of(funnel, reward=lambda y: y - cost.to_numpy())

    declare([0, 1]), declare([1, 2])
    with pytest.warns(arc.SurpriseWarning, match="uses 'cost'"):
        declare([1, 0])


def test_unequal_trials_are_judged_at_the_default_context():
    with pm.Model(coords={"arm": [0, 1, 2]}) as model:
        pm.Binomial("y", pm.Data("n", [5, 5, 5]), pm.Beta("p", 1, 1, dims="arm"), dims="arm")
    with pytest.warns(arc.SurpriseWarning, match="from 2 to 9"):
        problem_of(model, context={"n": [5, 9, 2]})
    problem_of(model, context={"n": [5, 9, 2]}, reward="y")


@pytest.mark.parametrize(
    ("factor", "matrix", "expected"),
    [(1e-6, pt.eye, True), (1e-3, pt.eye, True), (2e-3, pt.eye, False), (1e-6, pt.tri, False)],
)
def test_only_a_small_multiple_of_the_identity_is_jitter(factor, matrix, expected):
    cov = pt.dmatrix()
    assert is_process([cov, cov + np.float64(factor) * matrix(cov.shape[0])]) == expected
    assert not is_process([pt.dscalar() * pt.eye(cov.shape[0])])


def test_rows_that_are_fixed_are_given_the_cause_that_fits():
    with pm.Model() as model:
        b, x = pm.Normal("b"), pm.Data("x", X)
        pm.Normal("baked", b * Y, observed=Y), pm.Normal("open", b * x, observed=Y)
    found = Source(model)
    assert described(np.arange(6).reshape(3, 2)).endswith("(3, 2) that begins [0, 1, 2, 3]")
    assert f"uses {described(Y)}, with one entry" in why_rows_are_fixed(found, "baked", None)
    for error, cause in (None, "each other"), (IndexError(), "outside"), (TypeError(), "own rows"):
        assert cause in why_rows_are_fixed(found, "open", error)
    found.unmatched = {X.tobytes(): "is sorted.", Y.tobytes(): "is doubled."}
    assert why_constant(found, Y) == f"{described(Y)}, which is doubled."
