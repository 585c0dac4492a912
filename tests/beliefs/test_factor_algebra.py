"""The small pieces of algebra that all beliefs share, against their definitions."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

from pymc_arc import ModelError
from pymc_arc.beliefs import by_context, diffusion, prior_shape, reward_dynamics, roots
from pymc_arc.beliefs.by_context import ByContext, affine_columns
from pymc_arc.beliefs.coordinates import Coordinates, element_names, is_covariance
from pymc_arc.beliefs.description import describe_draws, share_of_best
from pymc_arc.beliefs.factors import Estimates
from pymc_arc.beliefs.protocol import Belief, finite_with_shapes
from pymc_arc.beliefs.reward_dynamics import Coupled, Links, Separate
from pymc_arc.beliefs.roots import Rooted
from pymc_arc.beliefs.summaries import Summaries
from pymc_arc.beliefs.widening import GaussianPrior, of_gaussian
from pymc_arc.graphs.program import evaluate
from pymc_arc.model.source import Source
from tests.beliefs import regression as r
from tests.beliefs.test_gaussian_steps import ROOT, SHOCK, TURN
from tests.beliefs.test_levels_and_bases import normals

UNITS = np.array([1e-9, 1.0, 1e9])


def test_steps_are_read_by_the_arm_that_moves_and_added_by_the_arm_that_is_pulled():
    variance = np.array([[2.0, 3, 5], [7, 11, 13]])  # Two runs.
    links, added = Links(np.array([0, 0, 2, 2]), np.array([0, 1, 0, 2])), np.array([1.0, 2, 3, 4])
    held = variance[:, links.seen]
    step = held - 1 / (1 / held + added)
    arms = Separate(np.zeros((2, 3)), variance, step, links)
    assert_allclose(arms.information(), added * held)
    assert_allclose(reward_dynamics.variance_removed(held, added * held), step)
    assert_array_equal(arms.by_pull(held), [[5, 0, 7], [18, 0, 20]])
    assert 1e11 < reward_dynamics.odds(np.float64(1.5)) < np.inf


def test_the_present_is_the_first_context_of_each_run():
    arms = Coupled(normals(2, 4, 3), normals(2, 4, 3, 5), normals(2, 3, 1, 5), ROOT, TURN)
    now = arms.present()
    assert_array_equal(now.mean, arms.mean[:, 0])
    assert_allclose(now.variance, np.linalg.norm(arms.loadings[:, 0], axis=-1) ** 2)
    assert now.reach is ROOT and now.present() is now


def test_a_pull_that_reveals_has_orthogonal_rows_that_tell_of_every_arm_shown():
    evidence = normals(3, 2, 5)
    own = evidence.mT @ evidence
    for shown in {}, {0: [0, 2], 2: [1]}:
        rows = reward_dynamics.with_reveals(evidence, SimpleNamespace(shown=shown))
        assert_allclose(rows.mT @ rows, [own[shown.get(i, [i])].sum(axis=0) for i in range(3)])
        assert_allclose(rows @ rows.mT * (1 - np.eye(rows.shape[1])), 0, atol=1e-12)
    padded = reward_dynamics.padded(np.ones((2, 2, 1)), {1: np.array([[5.0]])})
    assert padded[..., 0].tolist() == [[1, 1], [5, 0]]


def test_blocks_of_any_shapes_are_set_side_by_side():
    parts = [normals(2, 1, 3), normals(2, 4, 2), normals(2, 2, 1)]
    right = [block_diag(*x) for x in zip(*parts)]
    assert_array_equal(reward_dynamics.side_by_side(parts), right)
    [found] = evaluate(reward_dynamics.side_by_side([parts[0], pt.constant(parts[1]), parts[2]]))
    assert_array_equal(found, right)


def test_estimates_are_kept_for_one_state_contexts_and_power_and_for_one_function():
    def estimate(state, contexts, power):
        calls.append(power)
        mean = state[0] + power + (0 if contexts is None else contexts.sum())
        reach = None if contexts is None else ROOT
        return Coupled(mean, TURN, normals(3, 1 if power == 1 else 4, 3), reach)

    calls, estimates = [], Estimates(r.parts(r.normal)[0], estimate, 7)
    first, second, contexts = (r.MEAN,), (r.SD,), np.array([[1.0], [2.0]])
    cases = [(first, None, 1), (second, None, 1), (second, None, 0.5), (second, contexts, 0.5)]
    for case in [*cases, (second, contexts * [[1], [3]], 0.5)]:
        calls.clear()
        (graph, values), _ = estimates(*case), estimates(*case)
        assert len(calls) == 1
        found, right = graph(*values), estimate(*case)
        assert all(map(np.array_equal, found, right))
        assert (graph.rows, graph.size, graph.unknowns) == (right.evidence.shape[1], 7, 3)
    other = estimates.by(lambda state, *rest: estimate(first, *rest))
    assert_allclose(other(*cases[-1])[1][0], r.MEAN + 3.5)


def test_one_reward_that_is_not_finite_is_refused():
    belief = SimpleNamespace(problem=r.parts(r.normal)[0].problem)
    with pytest.raises(ModelError, match="'b'"):
        Belief.evaluated(belief, (Coupled, [np.array([0, np.inf, 1]), ROOT, ROOT]))


def test_every_array_must_be_finite_and_of_its_own_shape():
    assert finite_with_shapes([r.MEAN, ROOT], [(3,), (3, 3)])
    assert not finite_with_shapes([ROOT, r.MEAN], [(3,), (3, 3)])
    assert not finite_with_shapes([r.MEAN], [(3,), (3, 3)])
    assert not finite_with_shapes([r.MEAN, np.array([1, np.nan])], [(3,), (2,)])


def test_roots_and_their_inverses_hold_in_any_units():
    root = UNITS[:, None] * ROOT
    for whiten in roots.whitening(root), roots.anchor(Rooted(r.MEAN, root)).whiten:
        assert_allclose(whiten @ root, np.eye(3), atol=1e-12)
    wide = np.hstack([root, root[:, :1]])
    assert_allclose(roots.triangular(wide), np.linalg.cholesky(wide @ wide.T))
    singular = Rooted(r.MEAN, root[:, :1] * [[1], [0], [1]]).d
    assert_allclose(Rooted(r.MEAN, roots.square_root(singular)).d, singular)
    assert is_covariance(singular) and is_covariance(root @ root.T)
    assert_allclose(
        evaluate(roots.rooted(r.MEAN, pt.constant(singular)).d)[0], singular, atol=1e-99
    )


def test_each_run_has_its_own_root():
    root, z = normals(2, 3, 4), normals(5, 2, 4)
    assert_allclose(roots.deviations(root, z), np.einsum("rpk,nrk->nrp", root, z))


@pytest.mark.parametrize("step", [(TURN, SHOCK), (r.MEAN * 3, r.SD)], ids=["full", "diagonal"])
def test_many_rounds_of_drift_at_once_are_those_rounds_in_turn(step):
    (a, q), m, d = map(diffusion.as_matrix, step), r.MEAN, ROOT @ ROOT.T
    first = np.tile(r.SD, (4000, 1))
    paths = diffusion.random_paths(first, *step, 3, np.random.default_rng(0))
    assert paths.shape == (4000, 3, 3)
    assert_array_equal(paths[:, 0], first)
    r.assert_moments(r.moments(paths[:, 2]), (a @ a @ r.SD, a @ q @ a.T + q), 0.06)
    for rounds in range(1, 8):
        m, d = a @ m, a @ d @ a.T + q
        found = roots.diffuse(Rooted(r.MEAN, ROOT), *diffusion.repeated(*step, rounds))
        r.assert_moments((found.m, found.d), (m, d), 1e-9)


@pytest.mark.parametrize(
    ("root", "rank"),
    [(np.diag(r.SD), 3), (np.diag([2.0, 0, 3]), 2), (np.eye(3) - 1 / 3, 2), (ROOT, 3)],
)
def test_a_prior_is_whitened_in_the_directions_that_it_has(root, rank):
    prior = GaussianPrior.of(Rooted(r.MEAN, root))
    assert prior.rank == pytest.approx(rank)
    assert_allclose(prior.whiten.T @ prior.whiten, np.linalg.pinv(root @ root.T), atol=1e-9)


def test_only_a_posterior_that_is_the_prior_in_mean_and_root_has_no_evidence():
    prior = Rooted(r.MEAN, np.diag(r.SD))
    evidence, wider = of_gaussian(prior, prior, None, True)
    assert evidence(0.25) == 0
    assert_allclose([wider(0.25).m, *wider(0.25).d], [r.MEAN, *4 * prior.d])
    halved = Rooted(r.MEAN, prior.root / 2**0.5)  # As after values at the mean.
    evidence, wider = of_gaussian(halved, prior, lambda: GaussianPrior.of(prior), True)
    assert evidence(0.25) == pytest.approx(1.5 * np.log(2 / 5))
    assert_allclose(wider(0.25).d, prior.d / 1.25, atol=1e-12)


def partly_ordered():
    ordered = pm.distributions.transforms.ordered
    b = pm.Normal("b", shape=3, transform=ordered, initval=[0, 1, 2])
    pm.Normal("y", b + pm.Normal("a", 4, 0.5) + pm.Data("x", 0.0), dims="arm")


def test_a_gaussian_prior_stands_for_itself_unless_a_part_is_constrained():
    prior = prior_shape.stand_in(r.parts(r.normal)[1])
    assert_allclose([prior.m, *prior.whiten], [r.MEAN, *np.diag(1 / r.SD)])
    rewards, density = r.parts(partly_ordered)
    assert prior_shape.exact_prior(rewards.problem) is None
    prior = prior_shape.stand_in(density)
    assert prior.rank == 1 and np.isfinite(prior.m).all()
    assert_allclose([*abs(prior.whiten[0]), prior.m[3]], [0, 0, 0, 2, 4], rtol=0.1)


def test_elements_are_named_by_the_coords_of_each_axis_or_else_by_number():
    with pm.Model(coords={"arm": ["a", "b"], "site": ["x", "y"]}) as model:
        pm.Normal("t", dims=("arm", "site"))
        pm.Normal("s")
    source = Source(model)
    assert [*element_names(source, "t", (2, 2))] == ["t[a, x]", "t[a, y]", "t[b, x]", "t[b, y]"]
    assert [*element_names(source, "t", (2, 1), "free")] == ["free[a, 0]", "free[b, 0]"]
    assert [*element_names(source, "s", ())] == ["s"]


def test_coordinates_in_the_rewards_are_named_by_arm_and_need_a_covariance():
    coordinates = Coordinates(SimpleNamespace(problem=r.parts(r.normal)[0].problem))
    assert coordinates.labels == [f"expected_reward[{x}]" for x in "abc"]
    assert coordinates.is_valid(r.MEAN, SHOCK) and not coordinates.is_valid(r.MEAN, TURN)
    assert_allclose(evaluate(coordinates.norm(pt.constant(SHOCK))), np.linalg.norm(SHOCK, 2))


def test_ties_for_the_best_share_it_and_an_arm_that_is_ruled_out_has_none():
    rewards = [[-0.3, -0.1 - 0.2, -1], [1e-20, 2e-20, -np.inf], [-np.inf] * 3, [5, 5, 5 - 1e-9]]
    right = [[0.5, 0.5, 0], [0, 1, 0], [0, 0, 0], [0.5, 0.5, 0]]
    assert_array_equal(share_of_best(np.array(rewards)), right)


def test_reports_take_weighted_draws_as_so_many_copies():
    class Weighed(Summaries):
        def reported_draws(self, state, context, past):
            return [draws + context[0]], copies / copies.sum()

    draws, copies = normals(11, 3), np.arange(1, 12) ** 2
    summaries = Weighed(SimpleNamespace(rewards=lambda thetas, context: context[0] * thetas[0]))
    repeated = 2 * (draws.repeat(copies, axis=0) + 2)
    low, high = np.quantile(repeated, [0.2, 0.8], axis=0, method="inverted_cdf")
    best = np.bincount(repeated.argmax(axis=1)) / len(repeated)
    right = [repeated.mean(axis=0), repeated.std(axis=0), low, high, best]
    assert_allclose(summaries.describe(None, (2.0,), None, 0.6), right)
    assert_allclose(describe_draws(repeated, None, 0.6), right)
    assert_allclose(summaries.means(None, (2.0,), None), right[0])
    each, weights = summaries.across_contexts(None, [(2.0,), (5.0,)], None)
    assert_array_equal([*each], [[draws + 2]] * 2)
    assert_allclose(weights, copies / copies.sum())


@pytest.mark.parametrize(("arms", "count"), [(3, 8192), (10_000, 4000), (10**7, 40)])
def test_a_report_has_fewer_draws_only_with_very_many_arms(arms, count):
    belief = SimpleNamespace(
        problem=SimpleNamespace(arms=SimpleNamespace(count=arms)),
        draw=lambda state, count, rng: [state + rng.random(count)],
        rewards=lambda thetas, context: thetas[0] * context[0],
    )
    summaries = Summaries(belief)
    ([first], weights), ([second], _) = (summaries.reported_draws(x, (), None) for x in (0, 1))
    assert len(first) == count and weights is None
    assert_array_equal(second, 1 + first)
    [theta], rewards = summaries.with_rewards(0, (3.0,), 5, np.random.default_rng(0), None)
    assert_array_equal([theta, rewards], [first[:5], 3 * first[:5]])


def wide_context():
    b, x = pm.Normal("b", shape=(3, 2)), pm.Data("x", np.zeros(2))
    group = pm.Data("group", np.zeros(3, int))
    pm.Normal("y", b @ x + b[group, 0] + pm.Data("z", 0.0), dims="arm")
    return {"context": {"x": None, "group": None, "z": 0.0}}


def test_each_element_of_a_vector_has_a_flag_and_a_whole_number_is_never_affine():
    problem = r.parts(wide_context)[0].problem
    names = [x.name for x in problem.layout.context for _ in range(np.prod(x.shape, dtype=int))]
    mean = problem.outcomes[0].rows.parts[0]
    for affine in [mean], []:
        assert affine_columns(problem, affine, []).tolist() == [x != "group" for x in names]
    assert not affine_columns(problem, [mean, mean**2], []).any()


def test_slopes_that_would_take_too_much_room_are_not_kept(monkeypatch):
    monkeypatch.setattr(by_context, "_MOST_SLOPES", 5)
    reads = []
    arrays = ByContext(
        lambda x: reads.append(x[0]) or [r.SD * x[0] * x[1]], np.array([False, True])
    )
    for group in 2.0, 3.0:
        for x in range(1, 9):
            assert_allclose(arrays.at((group, float(x)))[0], r.SD * group * x)
    assert [reads.count(2), reads.count(3)] == [4, 8]
