"""Each row is held to its own limits, element by element."""

import numpy as np
import pymc as pm
import pytest

from tests.declare import bandit


def refuses(found, rows, row, message):
    with pytest.raises(ValueError, match=f"Row {row}: .*{message}"):
        found.update_many(rows)
    assert found.history.empty


def test_each_arm_has_its_own_number_of_trials():
    found = bandit(lambda: pm.Binomial("y", [9, 2, 5], pm.Beta("p", 1, 1, dims="arm")), reward="p")
    refuses(found, {"arm": list("bacc"), "y": [2, 9, 6, 5]}, 2, "from 0 to 5")
    found.update_many({"arm": list("bacc"), "y": [2, 9, 0, 5]})


def test_counts_add_up_to_their_own_arms_total_and_no_less():
    def declare():
        pm.Multinomial("y", [4, 2, 3], pm.Dirichlet("p", np.ones((3, 2))))

    found = bandit(declare, reward=lambda y: y[:, 0])
    for wrong in ([1, 1], [2, 2]):
        refuses(found, {"arm": list("bca"), "y": [[0, 2], wrong, [3, 1]]}, 1, "trials, 3, not")
    found.update_many({"arm": list("bca"), "y": [[0, 2], [2, 1], [3, 1]]})


def test_only_an_arm_with_no_exposure_has_no_events():
    def declare():
        pm.Poisson("y", np.array([2.0, 0, 0.5]) * pm.Gamma("rate", 2, 1, dims="arm"), dims="arm")

    found = bandit(declare)
    refuses(found, {"arm": list("cbab"), "y": [1, 0, 3, 1]}, 3, "cannot be 1")
    found.update_many({"arm": list("cba"), "y": [1, 0, 3]})


def test_an_open_edge_is_refused_at_either_end_and_values_just_inside_are_not():
    def declare():
        pm.Beta("y", 2, 2 + pm.math.exp(pm.Normal("t", 0, 0.1, dims="arm")), dims="arm")

    found = bandit(declare, reward="t")
    for edge in (0.0, 1.0):
        refuses(found, {"arm": list("abc"), "y": [1e-12, 1 - 1e-12, edge]}, 2, "cannot be")
