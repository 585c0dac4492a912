"""When a graph is compiled, and that compiling never changes what it gives."""

import pickle

import cloudpickle
import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from pymc_arc.graphs import program
from pymc_arc.graphs.program import Loop, Program, foreseeing, number
from pymc_arc.memo import Memo

X = np.arange(4.0)


def doubler(mode, price=3.5):
    x, (given, k) = pt.dvector(), number("int64")
    return Program([x, given], [2 * x + k], mode, price)


def compiled_after(run, calls, x=X):
    states = []
    for _ in range(calls):
        assert_allclose(run(x, 1)[0], 2 * x + 1)
        states.append(run.is_compiled)
    return states


def test_auto_compiles_once_counted_work_has_paid():
    assert compiled_after(doubler("auto"), 5) == [False, False, False, True, True]
    assert compiled_after(doubler("auto"), 2, np.ones(3000)) == [False, True]


@pytest.mark.parametrize(
    ("mode", "calls", "expected"),
    [("auto", 2, False), ("auto", 9, True), (True, np.inf, True), (False, np.inf, False)],
)
def test_work_that_is_foreseen(mode, calls, expected):
    run = doubler(mode)
    with foreseeing(calls):
        assert compiled_after(run, 5) == [expected] * 5


@pytest.mark.parametrize("mode", [True, False])
def test_only_auto_compiles_in_use(mode):
    assert not any(compiled_after(doubler(mode), 10))


def test_equal_graphs_are_compiled_once(monkeypatch):
    compiled_after(doubler("auto", 0), 1)
    monkeypatch.setattr(program, "_numba_function", None)
    assert compiled_after(doubler("auto", 0), 1) == [True]


def test_graphs_that_differ_in_a_constant_are_kept_apart():
    x = pt.dvector()
    for factor in (2.0, 3.0):
        run = Program([x], [factor * x], "auto", 0)
        run(0 * X)
        assert run.is_compiled
        assert_allclose(run(X)[0], factor * X)


@pytest.mark.parametrize("x", [X[::2], X.astype(int), np.broadcast_to(1.0, 3)], ids=range(3))
def test_compiled_code_takes_any_layout(x):
    run = doubler("auto", 0)
    compiled_after(run, 1)
    assert compiled_after(run, 2, x) == [True, True]


def failing(*_):
    raise RuntimeError


@pytest.mark.parametrize("compiler", [lambda *_: lambda x, k: [2 * x], failing])
def test_a_compiler_that_errs_is_passed_over(compiler, monkeypatch):
    monkeypatch.setattr(program, "_COMPILED", Memo(1))
    monkeypatch.setattr(program, "_numba_function", compiler)
    assert not any(compiled_after(doubler("auto", 0), 3))


def test_a_compiled_program_can_be_sent_to_a_worker():
    run = doubler("auto", 0)
    compiled_after(run, 1)
    assert compiled_after(pickle.loads(cloudpickle.dumps(run)), 1) == [True]


def total(x):
    found = 0.0
    for value in x:
        found += value
    return found


@pytest.mark.parametrize("mode", [False, True, "auto"])
def test_a_loop_gives_the_same_either_way(mode):
    with foreseeing(np.inf):
        assert Loop(total, mode)(X[::-1]) == 6
