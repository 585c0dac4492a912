"""When a graph is compiled, and that compiling never changes what it gives."""

import pickle
import warnings

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from pymc_arc.graphs import backends, operations, program
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.graphs.program import Loop, Program, foreseeing, scalar_input
from pymc_arc.memo import Memo

X = np.arange(4.0)


def doubler(mode, price=3.5):
    x, (given, k) = pt.dvector(), scalar_input("int64")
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


def failing(*_, **__):
    raise RuntimeError("no such operation")


@pytest.fixture
def afresh(monkeypatch):
    """Nothing has been compiled, and no failure has been reported."""
    monkeypatch.setattr(program, "_COMPILED", Memo(1))
    monkeypatch.setattr(backends, "_REPORTED", set())


@pytest.mark.parametrize(
    ("compiler", "cause"),
    [(lambda *_: lambda x, k: [2 * x], "disagree"), (failing, "RuntimeError: no such operation")],
)
def test_a_compiler_that_errs_is_passed_over_with_one_warning(compiler, cause, afresh, monkeypatch):
    monkeypatch.setattr(program, "_numba_function", compiler)
    with pytest.warns(RuntimeWarning, match=cause) as said:
        assert not any(any(compiled_after(doubler("auto", 0), 3)) for _ in range(2))
    assert len(said) == 1


def test_a_warning_that_is_raised_leaves_each_program_sound(afresh, monkeypatch):
    monkeypatch.setattr(program, "_numba_function", failing)
    for run in (doubler("auto", 0), doubler("auto", 0)):
        with pytest.raises(RuntimeWarning, match="no such operation"):
            run(X, 1)
        assert compiled_after(run, 2) == [False, False]


def test_a_compiled_call_that_raises_warns_unless_the_interpreter_raises(afresh, monkeypatch):
    def compiled(x, k):
        return [2 * x + k] if k == 0 else failing()

    monkeypatch.setattr(program, "_numba_function", lambda *_: compiled)
    run = doubler("auto", 0)
    run(X, 0)
    with pytest.raises(TypeError):
        run(None, 1)
    with pytest.warns(RuntimeWarning, match="no such operation") as said:
        assert compiled_after(run, 2) == [True, True]
    assert len(said) == 1


class Negated(pytensor.graph.Op):
    """Numba has no rule for this, so PyTensor warns that it will call Python."""

    itypes = otypes = (pt.dvector,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = -inputs[0]


def test_warnings_about_speed_do_not_stop_the_compiler():
    x = pt.dvector()
    run = Program([x], [Negated()(x)], "auto", 0)
    with warnings.catch_warnings(action="error"):
        run(X)
    assert run.is_compiled


def test_a_scan_that_cannot_be_compiled_runs_in_python(afresh, monkeypatch):
    x, made = pt.dvector(), operations._function
    sums = pytensor.scan(lambda a, b: a + b, x, pt.zeros(()), return_updates=False)
    monkeypatch.setattr(operations, "_function", lambda *a: made(*a) if a[1] else failing())
    run = Interpreter([x], [sums], compile_loops=True)
    with pytest.warns(RuntimeWarning, match="no such operation"):
        assert_allclose(run(X)[0], X.cumsum())
    assert_allclose(run(X)[0], X.cumsum())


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


def test_a_loop_needs_no_folder_for_a_cache():
    unfiled = eval("lambda x: x.sum()")  # Numba has no place to cache what has no file.
    with foreseeing(np.inf):
        assert Loop(unfiled, True)(X) == 6


def test_a_loop_that_cannot_be_compiled_runs_in_python(afresh):
    run = Loop(lambda x: len(pickle.dumps(x)) and x.sum(), True)
    with foreseeing(np.inf):
        with pytest.warns(RuntimeWarning, match="TypingError"):
            assert run(X) == 6
        assert run(X) == 6
