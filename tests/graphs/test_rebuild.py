"""What ``rebuild`` and ``vectorised`` do that PyTensor's own tools do not."""

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise

from pymc_arc.graphs.batching import with_batch_axis
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import substitute

X, INDEX = pt.tensor("x", shape=(3,)), pt.lvector("index")


def test_a_replacement_may_have_another_length():
    rows = pt.dvector()
    [doubled] = substitute([2 * X], {X: rows})
    assert doubled.type.shape == (None,)
    assert_allclose(evaluate(doubled, given={rows: np.ones(5)})[0], np.full(5, 2))


def test_floats_in_place_of_integers_are_not_rounded():
    [total] = substitute([INDEX.sum()], {INDEX: pt.constant(np.array([0.25, 0.5]))})
    assert evaluate(total)[0] == 0.75


def test_what_does_not_change_keeps_its_identity():
    kept = pt.exp(X)
    [total] = substitute([kept + INDEX], {INDEX: pt.lvector()})
    assert total.owner.inputs[0] is kept


@pytest.mark.parametrize(
    ("graph", "symbol"),
    [
        (X[INDEX], INDEX),
        (X[INDEX].inc(1.0), X),
        (pt.concatenate([X, np.ones(2)]), X),
        (pt.arange(INDEX.shape[0]), INDEX),
    ],
    ids=["lookup", "increment", "join", "shape"],
)
def test_a_batch_needs_no_loop(graph, symbol):
    outputs, _ = with_batch_axis([graph], [symbol])
    assert not any(isinstance(node.op, Blockwise) for node in toposort(outputs))
