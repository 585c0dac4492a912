"""Kernels, records of symbols, and what decides whether compiled code is made, shared and used."""

import pickle
import warnings
from collections import namedtuple

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numba.core.errors import NumbaWarning
from numpy.testing import assert_allclose, assert_array_equal

from pymc_arc.graphs import backends, isolation, program, symbols
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.graphs.kernel import Compiler, Kernel, applied, as_graph
from pymc_arc.graphs.program import Announced, Loop, Program, evaluate, foreseeing, scalar_input
from pymc_arc.memo import Memo

X, Y = pt.dvector("x"), pt.dvector("y")
RUNS = np.random.default_rng(0).normal(size=(2, 4, 3))


@pytest.fixture
def compiled(monkeypatch):
    """The interpreter stands in for Numba. This lists what has been compiled."""
    made = []

    def function(inputs, outputs, example):
        made.append(outputs)
        run = Interpreter(inputs, outputs)
        return lambda *values: run(*(np.asarray(x, dtype=np.asarray(x + 0).dtype) for x in values))

    monkeypatch.setattr(program, "_COMPILED", Memo(8))
    monkeypatch.setattr(program, "_numba_function", function)
    monkeypatch.setattr(program, "_jit", lambda f, example: made.append(example) or f)
    return made


def shifted(power=1):
    given, k = scalar_input("int64")
    return [X, Y, given], [X[k] * Y**power - X, Y.sum()]


def test_a_kernel_serves_each_mix_of_arguments_with_and_without_runs():
    run, (xs, ys), ks = Kernel(shifted(), False), RUNS, np.array([2, 0, 1, 2])
    for y, k in (ys, ks), (ys[0], 1), (ys, 1), (ys[1], ks), (ys[::-1], ks):
        first, total = run(xs, y, k)
        assert_allclose(first, xs[np.arange(4), k][:, None] * y - xs)
        assert_allclose(total, np.atleast_1d(y.sum(axis=-1)), strict=True)
    assert_allclose(run(xs[0], ys[0], 2)[0], xs[0, 2] * ys[0] - xs[0], strict=True)


@pytest.mark.parametrize("mode", [False, "auto"])
def test_a_kernel_gives_graphs_for_graphs_whether_or_not_it_is_compiled(mode, compiled):
    run, (x, y) = Kernel(shifted(), mode, 0), RUNS[:, 0]
    run(x, y, 0), run(*RUNS, 0)
    assert run.is_compiled == bool(mode) and len(compiled) == 2 * bool(mode)
    graph, _ = run(2 * Y, y, 1)
    assert_allclose(evaluate(graph, given={Y: x})[0], 2 * x[1] * y - 2 * x)
    with pytest.raises(IndexError):
        run(x, y, 7)


def test_constants_take_the_dtype_of_the_input_that_they_replace():
    assert [as_graph(x).dtype for x in (3, 0.5, True)] == ["int64", "float64", "bool"]
    assert as_graph(X) is X and applied(([X], [X]), [[1, 2]])[0].dtype == "float64"
    with pytest.raises(ValueError):
        applied(([X, Y], [X]), [[1.0]])


def test_a_compiler_keeps_one_kernel_for_each_builder_and_its_arguments(compiled):
    compiler, ones = Compiler(True), np.ones(2)
    kernels = [compiler.kernel(shifted, power) for power in (2, 3, 2)]
    assert kernels[0] is kernels[2] and compiler.loop(np.sum) is compiler.loop(np.sum)
    assert compiler.kernel(lambda _: shifted(), 2) is not kernels[0]
    with foreseeing(np.inf):
        assert [x(ones, 2 * ones, 0)[0][0] for x in kernels] == [3, 7, 3]
        assert [compiler.loop(f)(ones) for f in (np.sum, np.max)] == [2, 1]
    assert len(compiled) == 4 and pickle.loads(pickle.dumps(compiler)).mode is True


def test_only_graphs_that_compute_the_same_share_compiled_code():
    def key(make, x=None):
        x, y = pt.dvector() if x is None else x, pt.dvector()
        return program._structure([x, y], make(x, y))

    halves = pt.split(X, [1, 1], n_splits=2)
    makers = [
        lambda x, y: [x - y],
        lambda x, y: [y - x],
        lambda x, y: [x + y],
        lambda x, y: [x - y, x],
        lambda x, y: [x - y, y],
        lambda x, y: [pt.exp(-x) - x],
        lambda x, y: [(e := pt.exp(-x)) - e],
        lambda x, y: [pt.exp(z := -x) - z],
        lambda x, y: [x * np.array([1.0, 2])],
        lambda x, y: [x * np.array([2.0, 1])],
    ]
    assert len({key(make) for make in makers * 2}) == len(makers)
    assert key(makers[0], pt.lvector()) != key(makers[0])
    assert len({program._structure([X], [half]) for half in halves}) == 2


def test_compiled_values_may_differ_by_rounding_alone():
    right = np.array([1e3, 0, np.nan, -np.inf])
    errors = [[5e-4, 0], [0, 5e-6], [5e-3, 0], [0, 5e-5], [np.nan, 0]]
    found = [program._agrees(right + np.r_[x, 0, 0], right) for x in errors]
    assert found == [True, True, False, False, False]
    assert not program._agrees(right[None], right)
    wide = np.ones((75_000, 2))
    assert program._agrees(wide, wide) and not program._agrees(wide * [1, 2], wide)


def test_one_wrong_output_of_two_rules_compiled_code_out(compiled, monkeypatch):
    monkeypatch.setattr(backends, "_REPORTED", set())
    monkeypatch.setattr(program, "_numba_function", lambda *_: lambda x: [-x, x])
    run = Program([X], [-X, 2 * X], "auto", 0)
    with pytest.warns(RuntimeWarning, match="disagree"):
        run(np.ones(1))
    assert not run.is_compiled


def test_work_goes_by_the_largest_argument_and_foresight_ends_with_its_block(compiled):
    run = Program.batched([Y], [X], [X.sum() - Y, X], Announced("auto"), price=9)
    with foreseeing(1):
        with foreseeing(100):
            pass
        run(np.ones((1, 1)), np.ones(9000))
    states = [run(RUNS[0], np.ones(9000)) and run.is_compiled for _ in range(3)]
    assert states == [False, False, True]
    first, second = run(RUNS[0], np.ones(2))
    assert_allclose(first, 2 - RUNS[0])
    assert second.shape == (1, 2)
    assert [program._WorkMeter(x, 1).announces for x in (Announced(False), True)] == [True, False]
    with foreseeing(3):
        assert [program._WorkMeter(True, 6).is_due(x) for x in (1.9, 2)] == [False, True]


def test_a_loop_is_compiled_when_it_pays_and_once_for_each_type_of_argument(compiled):
    run, large, small = Loop(lambda a, b: a.sum() / b.sum(), "auto"), np.ones(50_000), np.ones(2)
    assert run(small, 0 * large) == np.inf and not compiled
    assert run(large, small) == 25_000 and len(compiled) == 1
    for x in small, small.astype(int), small[None], np.ones((2, 2)).T[:1]:
        assert run(x, small) == 1
    assert len(compiled) == 3


def test_arguments_are_laid_out_in_the_dtypes_of_the_inputs():
    x, y, k = Program(*shifted())._laid_out([np.arange(4)[::2], np.broadcast_to(1.0, 1), 2.0])
    assert x.dtype == float and x.flags.c_contiguous and y.flags.writeable and type(k) is int


def test_the_interpreter_folds_constants_merges_repeats_and_frees_no_output():
    shared, inner = pytensor.shared(np.array([1.0, 4])), pt.exp(X)
    run = Interpreter([X, Y], [inner, pt.exp(X) - Y, Y - inner, pt.sqrt(shared) * Y, X])
    shared.set_value(np.zeros(2))
    assert len(run) == 4
    for x, y in RUNS[:, :2, :2]:
        assert_allclose(run(x, y), [np.exp(x), np.exp(x) - y, y - np.exp(x), [1, 2] * y, x])
    assert Interpreter([inner], [-inner])(np.ones(1)) == [-1]
    with pytest.raises(KeyError, match="needs a value for y"):
        Interpreter([X], [X + Y])


Record = namedtuple("Record", "first absent last")
RECORD = Record(RUNS, None, np.array([7, 8]))


def test_a_record_keeps_its_fields_and_its_gaps():
    for fixed, shape in (True, (None, 4, 3)), (False, (None,) * 3):
        made = symbols.flattened([symbols.symbols_like(RECORD, fixed)])
        found = [(x.name, x.dtype, x.type.shape) for x in made]
        assert found == [("first", "float64", shape), ("last", "int64", (None,))]
    copy = symbols.take(RECORD, [1, 0])
    constants = symbols.constants_like(copy)
    copy.last[:] = 0
    assert constants.absent is None and constants.last.data.tolist() == [8, 7]
    assert_array_equal(constants.first.data, RUNS[::-1])
    assert symbols.flattened([(1, None, 0), (None, 2)]) == [1, 0, 2]


@pytest.mark.parametrize("shape", [(5, 3), (5, 1, 3), (5, 4, 3), (2, 1, 4, 3)], ids=str)
def test_products_and_squares_of_rows_with_any_leading_axes(shape):
    x, matrix = np.random.default_rng(1).normal(size=shape), RUNS[0].T
    rows = pt.constant(x)
    found = evaluate(symbols.product_of_rows(rows, pt.constant(matrix)), symbols.row_squares(rows))
    assert_allclose(found[0], x @ matrix, strict=True)
    assert_allclose(found[1], np.linalg.norm(x, axis=-1) ** 2)


@pytest.mark.parametrize("index", [[2, 0], [[2, 0, 2, 2], [0, 3, 3, 2]]], ids=["rows", "grid"])
def test_groups_total_their_rows_and_hand_their_values_back(index):
    index = np.array(index)
    groups = symbols.Grouping(pt.constant(index), pt.constant(5))
    total, each = evaluate(groups.total(pt.constant(RUNS)), groups.each(10 * pt.arange(5)))
    assert_allclose(total, [RUNS[index == g].sum(axis=0) for g in range(5)])
    assert_array_equal(each, 10 * index)
    assert symbols.Grouping().total(X) is symbols.Grouping().each(X) is X


def test_settings_nest_and_are_put_back_after_an_error():
    def now():
        return pytensor.config.mode, pytensor.config.cxx, pytensor.config.traceback__limit

    before = now()
    with isolation.settings(mode="NUMBA", traceback__limit=3):
        with pytest.raises(ZeroDivisionError), backends.uncompiled():
            assert now() == ("FAST_COMPILE", "", 3)
            raise ZeroDivisionError
        assert now() == ("NUMBA", before[1], 3)
    with isolation._thread_flags({"traceback__limit": 2, "print_global_stats": True}):
        assert (now()[2], pytensor.config.print_global_stats) == (2, True)
    assert now() == before and not pytensor.config.print_global_stats


def test_compiling_hides_only_warnings_about_speed_and_needs_no_c_cache(monkeypatch, tmp_path):
    assert [backends._is_writable(x) for x in (tmp_path, tmp_path / "absent")] == [True, False]
    before = pytensor.config.mode, pytensor.config.cxx
    for can_cache, expected in (True, before), (False, ("NUMBA", "")):
        monkeypatch.setattr(backends, "_can_cache_c", lambda x=can_cache: x)
        with warnings.catch_warnings(action="error"), backends.compiling():
            assert (pytensor.config.mode, pytensor.config.cxx) == expected
            warnings.warn("Numba is slow here", stacklevel=1)
            warnings.warn(NumbaWarning("anything"), stacklevel=1)
            with pytest.raises(UserWarning):
                warnings.warn("Something else", stacklevel=1)


def test_each_cause_of_failure_is_told_once_and_briefly(monkeypatch):
    monkeypatch.setattr(backends, "_REPORTED", set())
    with pytest.warns(RuntimeWarning) as said:
        for error in OSError("a"), OSError("b"), TypeError("a"), OSError("a"), OSError("c " * 9999):
            backends.warn_of_failure(error)
    assert len(said) == 4 and len(str(said[-1].message)) < 1200


def test_a_constant_is_hashed_by_the_sum_of_its_finite_elements():
    values = [[1.5, np.nan, -np.inf, 2], [1e308, 1e308]]
    assert [pt.constant(x).signature().sum for x in values] == [3.5, 0]


def test_a_warning_is_ignored_only_in_its_category_and_leaves_no_filter_behind():
    before = list(warnings.filters)
    with isolation.ignoring(FutureWarning):
        kept = list(warnings.filters)
        warnings.warn("old", FutureWarning, stacklevel=1)
        with pytest.raises(UserWarning):
            warnings.warn("old", stacklevel=1)
    assert warnings.filters == before and not kept[0][1].match("old")
