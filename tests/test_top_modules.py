"""Caches, twins, notes, limits, locks, progress bars, and what hides the libraries' versions."""

import pickle
import threading
import warnings
from functools import cached_property
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_arc as arc
from pymc_arc import _compat, errors, forks, limits, progress
from pymc_arc.graphs.program import evaluate
from pymc_arc.memo import Memo, original, shared_property, twin


def test_a_memo_forgets_the_least_recently_used_and_remembers_a_zero():
    memo, made = Memo(2), []
    for key in "abacab":
        assert memo.get(key, lambda key=key: made.append(key) or 0) == 0
    assert made == list("abcb") and [x in memo for x in "abc"] == [True, True, False]
    copy = pickle.loads(pickle.dumps(memo))
    assert "a" not in copy
    for key in "xyz":
        copy.get(key, list)
    assert [x in copy for x in "xyz"] == [False, True, True]


def test_a_memo_tells_equal_and_short_lived_objects_apart():
    memo, kept = Memo(9), [0]
    assert memo.about(kept, lambda: None) is memo.about(kept, lambda: 1) is None
    assert [memo.about([0], lambda k=k: k) for k in range(5)] == list(range(5))


class Square:
    def __init__(self, side):
        self.side = side

    @shared_property
    def first_side(self):
        return [self.side]

    @cached_property
    def area(self):
        return self.side**2

    @cached_property
    def edge(self):
        return 4 * self.side


def test_a_twin_shares_with_the_first_original_and_drops_what_is_stale():
    first = Square(1)
    assert (first.area, first.edge) == (1, 4)
    second = twin(first, "absent", "area", side=2)
    third = twin(second, "area", "edge", side=3)
    assert original(third) is original(first) is first
    assert third.first_side is first.first_side and first.first_side == [1]
    assert [(x.area, x.edge) for x in (first, second, third)] == [(1, 4), (4, 4), (9, 12)]
    assert isinstance(Square.first_side, shared_property)


def test_notes_go_once_to_the_innermost_list_whatever_the_filters_do():
    with errors.noting() as outer, warnings.catch_warnings(action="error"):
        errors.note("a")
        with pytest.raises(arc.AccuracyWarning, match="b"), errors.noting() as inner:
            errors.warn("b", arc.AccuracyWarning)
        errors.note("c"), errors.note("a")
    errors.note("d")
    assert (outer, inner) == (["a", "c"], ["b"])


def test_a_limit_admits_its_own_size_and_no_more():
    limits.require(1000, 1000, "arms")
    with pytest.raises(arc.ModelError, match="^1,001 arms is more than the limit of 1,000"):
        limits.require(1001, 1000, "arms")
    limits.require_dense_dynamics(limits.DENSE_ELEMENTS // 100, 10)
    with pytest.raises(ValueError, match="dense dynamics") as caught:
        limits.require_dense_dynamics(limits.DENSE_ELEMENTS // 100 + 1, 10)
    assert caught.type is ValueError


def test_a_child_frees_the_locks_of_other_threads_and_keeps_its_own(monkeypatch):
    monkeypatch.setattr(forks, "_LOCKS", type(forks._LOCKS)())
    monkeypatch.setattr(forks, "_WATCHED", type(forks._WATCHED)())
    own, other, repaired = forks.lock(), forks.lock(), []
    kept = Square(1)
    kept.after_fork = lambda: repaired.append(other.acquire(blocking=False))
    forks.watch(kept), forks.watch(Square(2))
    (thread := threading.Thread(target=other.acquire)).start()
    thread.join()
    with own:
        forks.global_compiler_lock.acquire()  # As before a fork.
        forks._in_child()
    assert repaired == [True] and not forks.global_compiler_lock.is_locked()


@pytest.mark.parametrize(
    ("enabled", "seconds", "shown"), [(True, 3, True), (True, 1, False), (False, 3, False)]
)
def test_a_bar_shows_the_amount_done_once_its_delay_has_passed(
    enabled, seconds, shown, monkeypatch, capsys
):
    clock = iter([100, 100, 100, 100 + seconds])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with progress.progress("Fitting", 8, enabled, delay=2) as report:
        report(1), report(6)
    out, err = capsys.readouterr()
    assert not out and ("Fitting" in err and "75%" in err if shown else not err)


def test_an_increment_and_its_lookup_have_one_index():
    value, i = np.arange(12.0).reshape(3, 4), np.array([2, 0])
    x = pt.constant(value)
    for index in np.s_[1:, 2], np.s_[i,], np.s_[::2, i], np.s_[i, 1:3], np.s_[i, i]:
        node = x[index].inc(1.0).owner
        lookup = _compat.lookup_of(node.op)(x, *node.inputs[2:])
        entries = _compat.index_of(lookup.owner.op, lookup.owner.inputs[1:])
        assert [v.tolist() for v in evaluate(lookup, x[tuple(entries)])] == [
            value[index].tolist()
        ] * 2
        assert _compat.keeps_first_axis(lookup.owner) == isinstance(index[0], slice)


def test_a_view_of_a_nested_model_leaves_the_model_as_it_was():
    with pm.Model() as outer, pm.Model() as model:
        x = pm.HalfNormal("x", initval=2.0)
    view = _compat.detached_view(model)
    assert (view.parent, view.rvs_to_initial_values) == (None, {x: None})
    assert (model.parent, model.rvs_to_initial_values[x]) == (outer, 2)
    assert _compat.default_transform(x).name == "log"


def draws(values):
    chains, length = np.shape(values)
    coords = {"chain": range(chains), "draw": range(length)}
    return xr.Dataset({"mu": (("chain", "draw"), values)}, coords)


def test_each_group_of_a_fit_is_mapped_under_its_own_name():
    fit = _compat.fit_container({"posterior": draws([[1.0]]), "prior": draws([[2.0]])})
    changed = _compat.with_groups_mapped(fit, lambda x: 10 * x)
    assert isinstance(changed, _compat.Fit)
    found = [x[name]["mu"].item() for x in (fit, changed) for name in ("posterior", "prior")]
    assert found == [1, 2, 10, 20]


@pytest.mark.slow
def test_a_forest_plot_draws_on_every_chain_of_a_longer_fit():
    values = {"short": np.linspace(0, 1, 50)[None], "long": np.linspace(10, 20, 400).reshape(4, -1)}
    fits = {name: _compat.fit_container({"posterior": draws(x)}) for name, x in values.items()}
    figure = _compat.forest_figure(fits, ["mu"])
    low, high = figure.axes[-1].dataLim.intervalx
    plt.close(figure)
    assert low < 0.2 and 18.5 < high <= 20
