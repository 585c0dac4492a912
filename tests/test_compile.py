"""What ``compile=`` promises."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numba.core import event
from pytensor.link.c.cmodule import ModuleCache

import pymc_arc as arc
from pymc_arc.graphs import program
from pymc_arc.graphs.kernel import Kernel
from tests.declare import ROUTES, bandit, clicks, contextual, play, shared

pytestmark = pytest.mark.both_versions

SLOW_ROUTES = [pytest.param(x, marks=pytest.mark.slow) for x in ("moment", "sampling")]


@pytest.fixture
def forbid_compilers(monkeypatch):
    """Returns a function that starts the watch. The test fails if a compiler runs after that."""
    calls, recorder = [], event.RecordingListener()

    def start():
        monkeypatch.setattr(program.Program, "_compile", lambda *x: calls.append(x))
        monkeypatch.setattr(program, "_jit", calls.append)
        monkeypatch.setattr(ModuleCache, "module_from_key", lambda *x, **_: calls.append(x))
        event.register("numba:compile", recorder)

    yield start
    event.unregister("numba:compile", recorder)
    assert (calls, recorder.buffer) == ([], [])


@pytest.mark.parametrize("route", ROUTES)
def test_false_compiles_nothing(route, forbid_compilers):
    forbid_compilers()
    player = bandit(ROUTES[route], compile=False)
    with program.foreseeing(np.inf):
        play(player, 12)
    assert np.isfinite(player.summary().to_numpy()).all()


def test_auto_starts_uncompiled(forbid_compilers):
    forbid_compilers()
    assert len(play(bandit(clicks), 100)) == 100


@pytest.mark.parametrize("drift", [None, pytest.param(arc.Forgetting(20), marks=pytest.mark.slow)])
@pytest.mark.parametrize("route", ["conjugate", *SLOW_ROUTES])
def test_true_leaves_nothing_to_compile_and_changes_no_choice(route, drift, forbid_compilers):
    quick, plain = (bandit(ROUTES[route], compile=x, drift=drift) for x in (True, False))
    forbid_compilers()
    assert [x.arm for x in play(quick, 30)] == [x.arm for x in play(plain, 30)]
    pd.testing.assert_frame_equal(quick.scores(), plain.scores(), rtol=1e-4)


@pytest.mark.parametrize(
    "declare", [clicks, *(pytest.param(x, marks=pytest.mark.slow) for x in (shared, contextual))]
)
def test_true_interprets_no_step_of_a_round_as_served(declare, monkeypatch):
    player = bandit(declare, compile=True, policy=arc.ARC(min_probability=0.01))
    used, run = set(), Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda self, *x: used.add(self) or run(self, *x))
    for turn in range(30):
        context = {"x": turn / 10 - 1} if declare is contextual else None
        player.choose(context, available=np.arange(3) != turn % 4)
        player.update(player.choose(context), 1)
    assert len(used) == 2 and all(x._run is x._compiled for x in used)


@pytest.mark.slow
@pytest.mark.both_versions
def test_auto_turns_to_the_compiler_at_the_same_round_each_time(monkeypatch):
    rounds, compile_now = [], program.Program._compile

    def record(self, *arguments):
        rounds[-1].append(len(player.history))
        compile_now(self, *arguments)

    monkeypatch.setattr(program.Program, "_compile", record)
    for _ in range(2):
        rounds.append([])
        play(player := bandit(clicks), program.CHEAP + 10)
    assert rounds[0] == rounds[1]
    assert len(rounds[0]) == 2 and min(rounds[0]) > program.CHEAP * 0.9


@pytest.mark.slow
def test_false_compiles_nothing_for_a_fit(forbid_compilers):
    def declare():
        pm.Poisson("y", 1 + pm.Poisson("k", 2, dims="arm"), observed=[1, 5], dims="arm")

    forbid_compilers()
    assert bandit(declare, 2, compile=False).summary()["mean"].is_monotonic_increasing


@pytest.mark.parametrize("value", ["yes", 1, None])
def test_other_values_are_refused(value):
    with pytest.raises(arc.ModelError, match="`compile` must be"):
        bandit(clicks, compile=value)
