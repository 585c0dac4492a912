"""The rows that a belief is given in place of identical outcomes."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_arc as arc
from pymc_arc.beliefs.ties import Ties
from pymc_arc.model.observations import Rows
from tests.beliefs.regression import parts

SCALES = np.array([0.2, 0.5, 0.3])  # A HalfNormal's initial point is its scale.


def rows_of(arms, *values, weight=None, sides=None):
    count, values = len(arms), tuple(np.array(x, float) for x in values)
    weight = np.ones(count) if weight is None else np.array(weight, float)
    return Rows(np.array(arms), np.zeros((count, 0)), values, weight, np.arange(count), None, sides)


def declared(outcome):
    def declare():
        outcome(pm.Beta("mean", 2, 3, dims="arm"), pm.HalfNormal("noise", SCALES, dims="arm"))
        return {"context": None}

    return declare


FAMILIES = {
    "normal": (declared(lambda m, s: pm.Normal("y", m, s)), lambda y: y),
    "student": (declared(lambda m, s: pm.StudentT("y", nu=4, mu=m, sigma=s)), lambda y: y),
    "lognormal": (declared(lambda m, s: pm.LogNormal("y", m, s)), np.log),
    "gamma": (declared(lambda m, s: pm.Gamma("y", mu=m, sigma=s * m)), np.log),
    "weibull": (declared(lambda m, s: pm.Weibull("y", 1 / s, m)), np.log),
    "beta": (declared(lambda m, s: pm.Beta("y", mu=m, nu=s**-2)), special.logit),
}


def ties_of(declare):
    return Ties(parts(declare)[1])


def by_arm(rows, centres, scale=lambda y: y):
    """Return each arm's weight, and its sums of gaps and of squared gaps from a centre."""
    gaps = scale(rows.values[0]) - scale(np.array(centres))[rows.arm]
    return [np.bincount(rows.arm, rows.weight * gaps**k, 3) for k in range(3)]


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.mostly_slow
def test_weighted_repeats_scatter_by_their_own_arms_noise(name):
    declare, scale = FAMILIES[name]
    rows = rows_of(
        [2, 0, 1, 2, 1, 0, 2], [0.7, 0.2, 0.4, 0.7, 0.6, 0.2, 0.7], weight=[0.5, 3, 2, 2, 2, 1, 4]
    )
    weight, gaps, squares = by_arm(ties_of(declare).as_learnt(rows), [0.2, 0.5, 0.7], scale)
    own = by_arm(rows, [0.2, 0.5, 0.7], scale)
    assert_allclose([weight, gaps], own[:2], atol=1e-12)
    assert_allclose(squares - own[2], SCALES**2 * [1 - 1 / 4, 0, 1 - 1 / 6.5], atol=1e-12)


def test_an_outlier_ends_a_normals_ties_but_not_a_heavy_tailed_ones():
    rows = rows_of([1, 1, 1], [0.4, 9.0, 0.4], weight=[5, 1, 7])
    for name, added in ("normal", 0), ("student", 0.5**2 * (1 - 1 / 12)):
        squares = by_arm(ties_of(FAMILIES[name][0]).as_learnt(rows), [0, 0.4, 0])[2]
        assert squares[1] - 8.6**2 == pytest.approx(added, abs=1e-9)


def test_censored_values_are_no_ties():
    rows = rows_of([1, 1, 1], [0.4] * 3, sides=np.array([[1], [0], [1]], np.int8))
    assert ties_of(FAMILIES["normal"][0]).as_learnt(rows) is rows


def test_even_one_value_on_a_bound_is_a_tie_and_none_goes_beyond_it():
    ties = ties_of(declared(lambda m, s: pm.TruncatedNormal("y", m, s, lower=0, upper=2)))
    learnt = ties.as_learnt(rows_of([0, 1, 2], [2.0, 0.0, 0.5]))
    weight, gaps, _ = by_arm(learnt, [2.0, 0.0, 0.5])
    assert_allclose(weight, 1)
    assert_allclose(gaps, SCALES / np.sqrt(2) * [-0.5, 0.5, 0])


def two_outcomes():
    noise = [pm.HalfNormal("first", 2), pm.InverseGamma("second", 3, 2), pm.HalfNormal("third", 3)]
    pm.Normal("y", pm.Normal("mu", 0, 2, dims="arm"), pt.stack(noise), dims="arm")
    pm.Normal("z", pm.Normal("nu", 0, 2, dims="arm"), pm.HalfNormal("sd", 5, dims="arm"))
    return {"context": None, "outcome": ["y", "z"], "reward": lambda y, z: y + z}


def tally(rows):
    counts = Counter()
    for *key, weight in zip(rows.arm, *rows.values, rows.weight):
        counts[tuple(np.round(key, 9))] += weight
    return {key: weight for key, weight in counts.items() if abs(weight) > 1e-9}


def test_the_steps_that_a_belief_takes_add_up_to_the_history_as_it_is_learnt():
    """Arm a varies from the start, and b in z alone. Arm c repeats z, and varies in the end."""
    history = rows_of(
        [0, 0, 1, 1, 2, 2, 0, 2, 2, 1, 2, 0],
        [1, 2, 3, 3, 1, 2, 3, 4, 5, 3, 6, 1],
        [0, 1, 1, 2, 4, 4, 2, 4, 4, 0, 1, 3],
        weight=[1, 2, 1, 3, 1, 2, 1, 0.5, 2, 1, 1, 1],
    )
    ties, taught = ties_of(two_outcomes), Counter()

    def step(state, rows, past):
        taught.update(tally(rows))
        assert tally(past()) == pytest.approx({k: x for k, x in taught.items() if abs(x) > 1e-9})
        return np.zeros(1), np.zeros(1)

    state, ends = (np.zeros(1), np.zeros(1)), [0, 4, 6, 8, 9, 10, 11, 12]
    with pytest.warns(arc.AccuracyWarning, match="identical outcomes of 'z'") as warned:
        for start, end in pairwise(ends):
            past = history.take(slice(end))
            state = ties.condition(step, state, past.take(slice(start, end)), lambda x=past: x)
            learnt = tally(ties.as_learnt(past))
            assert {k: x for k, x in taught.items() if abs(x) > 1e-9} == pytest.approx(learnt)
            assert (learnt == tally(past)) == (end in (4, 11, 12))
    assert len(warned) == 1


def test_forgetting_is_given_the_history_as_it_is_learnt():
    ties, rows, given = ties_of(FAMILIES["normal"][0]), rows_of([1] * 3, [0.4] * 3), []
    state = np.zeros(1), np.zeros(1)
    ties.forget(lambda *a: given.append(a[3]()) or state, state, state, 0.9, lambda: rows)
    assert tally(given[0]) == tally(ties.as_learnt(rows)) != tally(rows)


def test_ties_are_named_as_a_cause_only_where_one_arm_has_nothing_else():
    ties = ties_of(two_outcomes)
    assert "of 'z'" in ties.cause(rows_of([0, 2, 2], [1, 1, 2], [0, 4, 4]))
    assert not ties.cause(rows_of([0, 1, 2, 2, 2], [1, 1, 2, 2, 3], [4, 4, 5, 5, 6]))
