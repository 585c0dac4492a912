"""Compiling and fitting leave the process as it was, and no failure to compile is silent."""

import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

import arviz as az
import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numba.extending import overload
from pytensor.graph.rewriting.basic import MergeOptimizer
from scipy.signal import lfilter

import pymc_arc as arc
from pymc_arc.beliefs.sampling.diagnostics import ess_and_r_hat
from pymc_arc.graphs import backends, program
from pymc_arc.graphs.isolation import ignoring
from pymc_arc.memo import Memo
from tests.declare import bandit, clicks, gaussian, play


def flags():
    return pytensor.config.mode, pytensor.config.cxx, pytensor.config.traceback__limit


def elsewhere(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def fitted(callback):
    def declare():
        pm.Normal("y", pm.Normal("mu", dims="arm"), 1, observed=[0, 1], dims="arm")

    options = {"tune": 5, "chains": 1, "callback": callback}
    return bandit(declare, 2, method="sampling", sampler_options=options, draws=50, compile=False)


@pytest.fixture
def afresh(monkeypatch):
    """Nothing has been compiled, and no failure has been reported."""
    monkeypatch.setattr(program, "_COMPILED", Memo(256))
    monkeypatch.setattr(backends, "_REPORTED", set())


def test_a_broken_compiler_warns_once_and_changes_no_choice(afresh, monkeypatch):
    monkeypatch.setattr(numba, "typeof", lambda x: 1 / 0)
    with pytest.raises(RuntimeWarning, match="ZeroDivisionError"):
        bandit(clicks, compile=True)
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError") as said:
        chosen = [[x.arm for x in play(bandit(clicks, compile=x), 9)] for x in (True, False)]
    assert chosen[0] == chosen[1]
    assert [x.filename for x in said] == [bandit.__code__.co_filename]


def test_other_threads_see_no_change_while_pytensor_rewrites(afresh, monkeypatch):
    with pm.Model(coords={"arm": ["a", "b"]}) as model:
        clicks()
    other, seen, apply = bandit(gaussian), [], MergeOptimizer.apply

    def look():
        with pytest.raises(arc.SurpriseWarning):
            other.update("a", 5000.0)
        return flags()

    def watched(self, graph):
        if len(seen) < 3 and pytensor.config.mode != before[0]:
            seen.append(elsewhere(look))
        return apply(self, graph)

    before, filters = flags(), list(warnings.filters)
    monkeypatch.setattr(MergeOptimizer, "apply", watched)
    arc.Bandit(model, "arm", outcome="y", compile=True, progressbar=False, random_seed=0)
    assert seen == [before] * 3
    assert (flags(), warnings.filters) == (before, filters)


def test_a_filter_that_is_added_while_numba_compiles_stays():
    def marker():
        pass

    @overload(marker)
    def typed():
        elsewhere(lambda: warnings.filterwarnings("ignore", "added meanwhile"))
        return lambda: None

    before = list(warnings.filters)
    with program.foreseeing(np.inf):
        # What has no file is never found in Numba's cache.
        program.Loop(eval("lambda x: marker()", {"marker": marker}), True)(np.ones(1))
    assert warnings.filters[0][1].pattern == "added meanwhile"
    assert warnings.filters[1:] == before


def test_warnings_are_ignored_in_one_thread_alone():
    with ignoring(UserWarning, "slow"):
        warnings.warn("slow code", stacklevel=1)
        with pytest.raises(UserWarning):
            warnings.warn("wrong code", stacklevel=1)
        with pytest.raises(UserWarning):
            elsewhere(lambda: warnings.warn("slow code", stacklevel=1))
        assert not pickle.loads(pickle.dumps(warnings.filters[0]))[1].match("slow code")


@pytest.mark.filterwarnings("ignore::pymc_arc.AccuracyWarning")
def test_fits_that_overlap_leave_the_settings_alone():
    first_in, second_in, first_out = Event(), Event(), Event()
    before, jits = flags(), getattr(az, "Numba", None) and az.Numba.numba_flag
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(fitted, lambda **_: (first_in.set(), second_in.wait(60)))
        assert first_in.wait(60)
        during = flags(), getattr(az, "Numba", None) and az.Numba.numba_flag
        second = pool.submit(fitted, lambda **_: (second_in.set(), first_out.wait(60)))
        first.result()
        first_out.set()
        second.result()
    assert during == (before, jits)
    assert flags() == before


def test_the_flags_that_a_user_changes_are_still_the_whole_process_s():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        assert elsewhere(flags)[0] == "FAST_COMPILE"


def test_constants_are_still_told_apart_by_value():
    values = [[1, np.nan], [np.nan, 1], [np.inf, -np.inf], [1e308] * 2, [np.nan] * 2, [1.0, 0], 1]
    assert len({pt.constant(x).signature() for x in values * 2}) == len(values)


@pytest.mark.parametrize(("correlation", "gap"), [(0, 0), (-0.3, 0), (0.8, 0), (0.5, 0.3)])
def test_the_diagnostics_of_a_fit_are_those_of_arviz(correlation, gap):
    noise = np.random.default_rng(0).normal(size=(4, 501))
    chains = lfilter([1], [1, -correlation], noise) + gap * np.arange(4)[:, None]
    ess, r_hat = ess_and_r_hat(np.dstack([np.ones_like(chains), chains]))
    assert ess == pytest.approx(float(az.ess(chains)), rel=0.05)
    assert r_hat == pytest.approx(max(1, float(az.rhat(chains))))


UNCACHED = """
import sys, warnings
import pymc as pm
from pymc_arc.graphs import program
from tests.declare import bandit, clicks

def observed():
    pm.Normal("y", pm.Normal("mu", dims="arm"), 1, observed=[0, 1], dims="arm")

warnings.simplefilter("error", RuntimeWarning)
for compile in (False, "auto"):
    bandit(observed, 2, method="sampling", draws=400, sampler_options={"tune": 99}, compile=compile)
player = bandit(clicks, compile=True)
program.Program._interpret = None
for outcome in (1, 0, 1):
    player.update(player.choose(), outcome)
"""


@pytest.mark.slow
def test_compiling_and_fitting_need_no_writable_cache(tmp_path):
    (file := tmp_path / "file").touch()  # No folder can be made beneath a file.
    environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={file / 'cache'}"}
    root = Path(__file__).parents[1]
    subprocess.run([sys.executable, "-c", UNCACHED], cwd=root, env=environment, check=True)


def test_a_cache_that_can_no_longer_be_written_is_replaced(tmp_path, afresh, monkeypatch):
    monkeypatch.setattr("pytensor.link.numba.cache.NUMBA_CACHE_PATH", tmp_path / "gone")
    x = pt.dvector()
    run = program.Program([x], [x + 1], "auto", 0)
    run(np.ones(2))
    assert run.is_compiled
