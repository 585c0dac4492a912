"""What a layout and a problem say of their inputs, where there are several and each differs."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_arc as arc
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.intervention import with_set
from pymc_arc.model.observations import OFF_TABLE, Rows, RunContexts
from pymc_arc.model.reward import ExpectedReward
from tests.model.problems import problem_of

TABLE = pd.DataFrame({"mix": [[1.0, 2], [3, 4], [5, 6]], "shop": ["y", "z", "x"]}, [*"pqr"])
ARMS = np.array([[1.0, 2, 2], [3, 4, 0], [5, 6, 1]])
CONTEXT = (1.0, 0.5, 0.0)


@pytest.fixture(scope="module")
def shops():
    rng = np.random.default_rng(1)
    with pm.Model(coords={"store": ["z", "x", "y"], "part": ["u", "v"], "row": range(4)}) as model:
        mix = pm.Data("mix", rng.normal(size=(4, 2)), dims=("row", "part"))
        shop, day = pm.Data("shop", [0, 1, 2, 0]), pm.Data("day", [0, -1, 1, 0])
        heat, a = pm.Data("heat", np.arange(4.0)), pm.Normal("a", dims="store")
        pm.Data("idle", 3.0)
        mean = a[shop] * heat + mix.sum(axis=1) * pt.as_tensor([1.0, 3.0])[day]
        pm.Normal("y", pm.Deterministic("mean", mean), observed=np.arange(4.0))
    return model


@pytest.fixture(scope="module")
def problem(shops):
    return problem_of(shops, TABLE, context={"idle": 7.0, "heat": None})


@pytest.mark.slow
@pytest.mark.both_versions
def test_each_input_has_its_own_kind_sign_levels_and_entries(problem):
    mix, shop, day, heat, idle = items = [*problem.layout.columns, *problem.layout.context]
    assert [x.name for x in items] == ["mix", "shop", "day", "heat", "idle"]
    assert [x for x in items if x.whole] == [shop, day] and [x for x in items if x.signed] == [
        mix,
        day,
    ]
    assert [x for x in items if x.field.unused] == [idle] == [x for x in items if not x.rowwise]
    assert mix.field.entries == ("u", "v") and heat.field.entries == ()
    assert shop.field.levels[:3] == (("z", "x", "y"), True, False) and day.field.levels is None
    assert {x: y.tolist() for x, y in problem.defaults.items()} == {"idle": [7]}


def test_rows_of_arms_and_of_runs_each_have_their_own_inputs(problem):
    def flat(values, lead=1):
        return np.concatenate([x.reshape(*x.shape[:lead], -1) for x in values], axis=-1)

    contexts, arm = np.array([[1.0, 0.5, 7], [0, 2, 8]]), np.array([2, 0])
    every = [np.c_[ARMS, np.tile(x, (3, 1))] for x in contexts]
    assert_array_equal(flat(problem.values(RunContexts(contexts)), 2), every)
    assert_array_equal(flat(problem.every_arm(tuple(contexts[1]))), every[1])
    assert_array_equal(flat(problem.row_values(arm, contexts)), np.c_[ARMS[arm], contexts])
    rows = problem.no_rows._replace(arm=np.array([2, OFF_TABLE]), context=contexts)
    rows = rows._replace(inputs=np.array([ARMS[2], [8, 9, 1]]))
    assert_array_equal(flat(found := problem.values_at(rows)), np.c_[rows.inputs, contexts])
    assert [x.dtype for x in found] == [x.dtype for x in problem.layout.row_symbols]
    assert problem.describe_action(rows, 0) == "arm 'r'"
    assert problem.describe_action(rows, 1) == "mix = [8.0, 9.0], shop = 1.0"


def test_trying_out_takes_the_given_context_and_the_given_inputs(problem):
    assert problem.try_out(CONTEXT) == problem.try_out(CONTEXT, np.array([9.0, 9, 2])) == (3,)
    for context, inputs in [((2.0, 0.0, 0.0), None), (CONTEXT, np.array([0.0, 0, 3]))]:
        with pytest.raises(IndexError):
            problem.try_out(context, inputs)


def test_new_arms_keep_their_labels_and_are_read_by_name(problem):
    more = pd.DataFrame({"shop": ["x"], "mix": [{"v": 8, "u": 7}]}, ["s"])
    grown = problem.with_more_arms(more)
    assert grown.arms.labels == [*"pqrs"] and grown.usual_context == problem.usual_context
    assert_array_equal(grown.table, [*ARMS, [7, 8, 1]])
    for wrong in more[["mix"]], more.assign(heat=1):
        with pytest.raises(arc.ModelError, match="need the columns"):
            problem.with_more_arms(wrong)


def test_a_tried_reward_is_not_kept_for_another(problem):
    problem.try_out(CONTEXT)
    assert problem.with_reward(problem.layout.variable("mix")).try_out(CONTEXT) == (3, 2)


def test_a_placeholder_of_zero_does_not_hide_that_a_reward_compares_the_arms(problem):
    heat, mix = map(problem.layout.variable, ["heat", "mix"])
    assert problem.example_context[1] == 0
    problem.with_reward(heat * mix[:, 0]).require_any_rows()
    ranked = problem.with_reward(heat * (mix[:, 0] - mix[:, 0].mean()))
    with pytest.raises(arc.ModelError, match="depends on the other arms"):
        ranked.require_any_rows(arc.ModelError)


@pytest.mark.parametrize(
    ("arms", "terms", "message"),
    [
        (TABLE, {"context": {"shop": 0, "heat": 0}}, "'shop' is both a column"),
        ({"fee": [1.0, 2.0]}, {"reward": lambda y, fee: y}, "all arms are the same"),
        ({"Heat": [1.0]}, {}, "arm column 'Heat' is not a pm.Data.*Did you mean 'heat'.*`data`"),
        ({"heat": [1.0], "shop": [0.5]}, {}, "In the arm table: Row 0: 'shop' must be a whole"),
    ],
)
def test_a_table_is_refused_for_its_own_fault(shops, arms, terms, message):
    with pytest.raises(arc.ModelError, match=message):
        problem_of(shops, arms, **terms)


def test_a_space_hands_back_levels_as_they_were_given(shops):
    for levels in ["y", "z"], [2, 0]:
        space = problem_of(shops, {"heat": arc.Range(0, 1), "shop": levels})
        assert {shop for _, shop in space.arms.labels} == set(levels)


def test_a_reward_may_take_all_variables_and_a_column_of_vectors_that_is_its_own(shops):
    def reward(cost, **variables):
        return variables["mean"] * variables["idle"] - cost[:, 1]

    found = problem_of(shops, {"heat": [2.0, 5.0], "cost": [[9, 0.5], [9, -1]]}, reward=reward)
    context = (1.0, 2.0, 1.0, 1.0)  # The mix, the shop and the day.
    rewards = ExpectedReward(found)([np.array([[0.0, 10, 0]])], context)
    assert_allclose(rewards, [3 * (np.array([20, 50]) + 3 * 3) - [0.5, -1]])


def test_only_a_context_that_the_model_lacks_is_the_guardrails_own(shops):
    guardrails = (arc.Guardrail(lambda mean, cap, idle: mean < cap * idle),)
    found = problem_of(
        shops, {"shop": [0]}, context={"cap": 2.0, "idle": 1.0}, guardrails=guardrails
    )
    assert [x.name for x in found.layout.context] == ["mix", "day", "heat", "idle"]
    assert found.terms.context == {"cap": 2, "idle": 1}
    assert found.with_reward(found.layout.variable("day")).reward_inputs >= {"idle", "heat"}


# Arms as a dimension


@pytest.fixture(scope="module")
def tints():
    coords = {"tint": ["r", "g", "b"], "size": ["s", "l"], "part": ["u", "v"]}
    with pm.Model(coords=coords) as model:
        b, dims = pm.Normal("b", dims=("tint", "size")), ("tint", "size", "part")
        both = pm.Data("both", np.ones((3, 2, 2)), dims=dims)
        late = pm.Data("late", np.ones((2, 2)), dims=("part", "size"))
        bare, short = pm.Data("bare", np.ones((3, 2))), pm.Data("short", np.ones(2))
        pm.Normal("y", (b * bare)[..., None] * both + late.T + short, dims=dims)
        pm.Normal("unnamed", b * pm.Data("apart", np.ones((3, 2))).sum())
        pm.Normal("sized", b[0], dims="size")
        pm.Normal("chance", observed=np.ones(3))
        pm.Normal(
            "follows", b[:, 0] * pm.Data("by_tint", np.ones(3), dims="tint"), observed=np.ones(3)
        )
        pm.Dirichlet("joint", pt.exp(b[:, 0]), dims="tint")
    return model


def test_an_input_runs_over_the_arms_only_along_its_first_axes(tints):
    context = dict.fromkeys(["both", "late", "bare", "short", "apart"])
    found = problem_of(tints, ["tint", "size"], context=context, reward=lambda y: y[:, 1])
    assert [x.field.arm_axes for x in found.layout.context] == [2, 0, 2, 0, 0]
    assert found.arms.grid == ("tint", "size") and found.arms.labels[1] == ("r", "l")
    assert found.context_width == 12 + 4 + 6 + 2 + 6 and not found.observed_contexts(2).size
    assert [x.shape for x in found.no_rows.values] == [(0, 2)]
    assert found.layout.symbols_of("late") == [found.layout.symbols[1], found.layout.row_symbols[2]]
    assert found.layout.varying_symbols == found.layout.row_symbols[1:]
    arm, both, *_ = found.every_arm(found.example_context)
    assert arm.tolist() == [*range(6)] and both.shape == (6, 3, 2, 2)


def test_an_outcome_with_no_dims_is_read_along_its_first_axes(tints):
    rng = np.random.default_rng(1)
    found, b = problem_of(tints, ["tint", "size"], outcome="unnamed"), rng.normal(size=(1, 3, 2))
    assert_allclose(ExpectedReward(found)([b], ()), 6 * b.reshape(1, 6))
    bare = found.layout.variable("bare")
    assert evaluate(bare)[0].shape == (6,)
    assert problem_of(tints, "tint", outcome="follows").layout.name == "tint"


def test_the_arms_may_be_a_middle_axis_and_labels_may_stand_for_the_first(tints):
    rng = np.random.default_rng(1)
    found, b = problem_of(tints, "size", reward=lambda y: y[:, 2, 0]), rng.normal(size=(1, 3, 2))
    assert found.outcomes[0].whole.shape == (3, 2) and not found.outcomes[0].field.entries
    assert_allclose(ExpectedReward(found)([b], ()), b[:, 2] + 2)
    assert problem_of(tints, ["size", "big"], outcome="sized").arms.labels == ["size", "big"]


@pytest.mark.parametrize(
    ("arms", "outcome", "message"),
    [
        (["size", "size"], "y", "a dimension twice"),
        (["r", "b", "g"], "y", "not in the order of the dimension 'tint'"),
        (["r", "g"], "y", "one label for each element of 'tint'"),
        (["A", "B"], "unnamed", "2 labels for the first axis"),
        (["size", "part"], "sized", "does not have the arm dimension"),
        ("tint", "chance", "does not have the arm dimension"),
        ("tint", "joint", "one joint draw"),
    ],
)
@pytest.mark.mostly_slow
def test_a_dimension_is_refused_for_its_own_fault(tints, arms, outcome, message):
    with pytest.raises(arc.ModelError, match=message):
        problem_of(tints, arms, outcome=outcome)


def test_entries_and_categories_are_labelled_by_their_own_dim_wherever_the_arms_are():
    with pm.Model(coords={"arm": ["b", "a"], "part": ["v", "u"], "kind": ["z", "x", "y"]}) as model:
        pm.Normal("y", pm.Normal("b", dims=("part", "arm")), dims=("part", "arm"))
        p = pm.Dirichlet("p", np.ones((2, 3)), dims=("arm", "kind"))
        pm.Categorical("pick", p, dims="arm")
        pm.Multinomial("counts", 4, p, dims=("arm", "kind"))
    found = problem_of(model, outcome=["y", "pick", "counts"], reward="pick", optional=["y"])
    y, pick, counts = (x.field for x in found.outcomes)
    assert (y.entries, pick.entries, counts.entries) == (("v", "u"), (), ("z", "x", "y"))
    assert pick.levels.labels == ("z", "x", "y") and y.levels is counts.levels is None
    values = np.array([[1, np.nan], [np.nan, np.nan]]), np.array([2, np.nan]), np.ones((2, 3))
    rows = Rows(np.array([1, 0]), np.zeros((2, 0)), values, np.ones(2), np.arange(2))
    assert np.array(found.shown(rows)).tolist() == [[True, False], [True, True], [True, True]]
    _, y, pick, _ = found.likelihood_inputs(rows)
    assert y.tolist() == [[1, 0], [0, 0]] and pick.tolist() == [2, 0] and pick.dtype == "int64"


def test_an_index_into_two_dims_takes_labels_only_if_they_agree():
    coords = {"arm": [0, 1], "home": ["p", "q"], "away": ["q", "p"], "same": ["p", "q"]}
    with pm.Model(coords=coords) as model:
        home, away, same = (pm.Normal(f"by_{x}", dims=x) for x in ("home", "away", "same"))
        i, j = pm.Data("i", np.array([0, 0])), pm.Data("j", np.array([0, 0]))
        pm.Normal("y", home[i] + same[i] + home[j] + away[j], dims="arm")
    i, j = problem_of(model, context={"i": None, "j": None}).layout.context
    assert i.field.levels.labels == ("p", "q") and j.field.levels is None


# Rows that look back


def test_each_window_starts_with_the_end_of_its_own_past_and_is_not_given_by_users():
    with pm.Model() as model:
        x, u = pm.Data("x", [1.0, 2, 3, 4]), pm.Data("u", [5.0, 6, 7, 8])
        mean = pm.Normal("b") * pt.inc_subtensor(x[2:], u[:-2]) * pm.Data("scale", 1.0)
        pm.Normal("y", mean, observed=np.arange(4.0))
    found = problem_of(model, {"x": [9.0, 10]}, context={"u": 0.5})
    assert found.first_window.tolist() == [3, 4, 7, 8] and found.usual_context == (0.5, 3, 4, 7, 8)
    assert [(x.name, span) for x, span in found.given_spans] == [("u", slice(0, 1))]
    assert found.layout.pulls_remembered is None
    assert_allclose(ExpectedReward(found)([np.array([2.0])], found.usual_context), [[32, 34]])
    with pytest.raises(ValueError, match="`replay` needs rows"):
        found.require_independent_rows("replay")


# Processes


@pytest.mark.slow
def test_two_processes_each_have_their_own_input_kernel_and_draws():
    rng = np.random.default_rng(1)
    with pm.Model() as model:
        x, u = (pm.Data(name, rng.normal(size=(4, 1))) for name in "xu")
        f = pm.gp.Latent(cov_func=2 * pm.gp.cov.ExpQuad(1, 0.5)).prior("f", x)
        g = pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, 3)).prior("g", u, reparameterize=False)
        pm.Normal("y", f - 5 * g, observed=np.arange(4.0))
    found = problem_of(model, {"x": [[0.0], [1.0]]})
    assert [(x.name, x.written.form) for x in found.processes] == [
        ("f", "rotated"),
        ("g", "centred"),
    ]
    assert [found.layout.inputs_read([x]) for x in found.layout.process_symbols] == [{"x"}, {"u"}]
    assert found.unknown_count == 4 + 4 + 2
    left, right = rng.normal(size=(2, 1)), rng.normal(size=(3, 1))
    for process, height, length in zip(found.processes, [2, 1], [0.5, 3]):
        given = {process.left[0]: left, process.right[0]: right}
        between, variance = evaluate(process.between, process.variance, given=given)
        assert_allclose(between, height * np.exp(-(((left - right.T) / length) ** 2) / 2))
        assert_allclose(variance, height)
    (f, g), zeros = rng.normal(size=(2, 3, 2)), np.zeros((3, 4))
    assert_allclose(ExpectedReward(found)([zeros, zeros, f, g], (0.3,)), f - 5 * g)


# Deterministics that are set


@pytest.fixture(scope="module")
def derived():
    with pm.Model(coords={"arm": [0, 1]}) as model:
        b, c = pm.Normal("b", dims="arm"), pm.Normal("c")
        gain = pm.Deterministic("gain", pt.exp(b), dims="arm")
        pm.Deterministic("idle", pt.exp(c))
        first = pm.Normal("first", gain + c, dims="arm")
        pm.Normal("y", pm.Deterministic("later", 2 * first) + pt.exp(2 * c), dims="arm")
    guardrails = (arc.Guardrail(lambda gain: gain < 3),)
    return problem_of(
        model, outcome=["first", "y"], reward=lambda y, b: y + b, guardrails=guardrails
    )


def test_what_is_set_enters_guardrails_and_leaves_the_declared_problem_alone(derived):
    before = derived.restrictions.conditions[0].graph
    found = with_set(derived, ["gain"], ["gain", "b"])
    *latents, gain = found.symbols
    given = {gain: np.array([2.0, 5]), latents[1]: 0.5}
    holds, mean = evaluate(
        found.restrictions.conditions[0].graph, found.outcomes[0].whole.parts[0], given=given
    )
    assert holds.tolist() == [1, 0] and mean.tolist() == [2.5, 5.5] and gain.type.shape == (2,)
    assert derived.symbols == latents and derived.restrictions.conditions[0].graph is before


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["gain"], "takes 'b', which has no true value"),
        (["gain", "idle"], "sets 'idle', from which no outcome"),
        (["later"], "follows from the outcome 'first'"),
    ],
)
def test_a_deterministic_that_cannot_be_set_is_refused(derived, names, message):
    with pytest.raises(ValueError, match=message):
        with_set(derived, names, names)


def test_a_deterministic_that_differs_within_a_space_cannot_be_set(shops):
    with pytest.raises(ValueError, match="differs between the rows of a space"):
        with_set(problem_of(shops, {"heat": arc.Range(0, 1)}), ["mean"], ["mean"])
