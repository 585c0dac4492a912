"""Fit a model with PyMC's own samplers, and pass their diagnostics on as warnings."""

import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
from pymc.exceptions import SamplingError

from pymc_arc._compat import arviz_uncompiled, default_step
from pymc_arc.beliefs.protocol import Fit
from pymc_arc.errors import AccuracyWarning, warn
from pymc_arc.memo import Memo
from pymc_arc.model.export import OpenModel, conditioned_model
from pymc_arc.model.observations import Rows
from pymc_arc.model.problem import Problem
from pymc_arc.progress import busy

_CHAINS, _TARGET_ACCEPT = 4, 0.9
# With any other option, it is left to pm.sample to choose the step method and to compile it.
_SAME_STEP = {"chains", "cores", "draws", "tune", "target_accept", "progressbar", "quiet"}


@contextmanager
def uncompiled() -> Iterator[None]:
    """Within this PyMC's own samplers run in Python, which ``compile_kwargs`` would not ensure."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), arviz_uncompiled():
        yield


def sample_posterior(
    model: pm.Model,
    draws: int,
    rng: np.random.Generator,
    options: Mapping[str, Any],
    progressbar: bool,
    names: Sequence[str] | None = None,
) -> Any:
    """``pm.sample`` with ``draws`` draws in all. ``options`` override the defaults."""
    chains = options.get("chains", _CHAINS)
    settings = {
        "draws": -(-draws // chains),
        "tune": 600,
        "chains": chains,
        "cores": 1,
        "random_seed": int(rng.integers(2**31)),
        "progressbar": progressbar,
        "quiet": not progressbar,
        "compute_convergence_checks": False,
        "var_names": names,
    }
    if model.continuous_value_vars and not {"step", "nuts"} & options.keys():
        settings["target_accept"] = _TARGET_ACCEPT
    settings.update(options)
    try:
        with np.errstate(all="ignore"):
            fit = pm.sample(model=model, **settings)
    except RuntimeError as error:  # PyMC raises a SamplingError, and nutpie a bare one.
        if not isinstance(error, SamplingError) and "initial" not in str(error).lower():
            raise
        raise ValueError(
            f"The data are impossible under the model, or it cannot start: {error}"
        ) from error
    sizes = fit["posterior"].sizes
    if sizes["draw"] < settings["draws"] or sizes["chain"] < chains:
        raise KeyboardInterrupt  # PyMC catches the interrupt, and returns what it has.
    _warn_of_diagnostics(fit, [rv.name for rv in model.free_RVs])
    return fit


class _Ready(NamedTuple):
    """A model whose history is an input, with its compiled step method."""

    conditioned: OpenModel
    step: Any
    fresh: Any  # The step's state before any tuning.
    lock: Any  # Copies of a bandit share it.


class Sampler:
    """Fits one problem again and again. Only the first refit compiles anything."""

    def __init__(self, problem: Problem, options: Mapping[str, Any], compiles: bool) -> None:
        self._problem, self._compiles = problem, compiles
        self._options = dict(options) if compiles else {"nuts_sampler": "pymc", **options}
        self.has_own_step = "step" in options
        self._reuses = options.keys() <= _SAME_STEP
        self._ready = Memo(4)

    def fit(
        self, rows: Rows, draws: int, rng: np.random.Generator, progressbar: bool, near: Fit
    ) -> Any:
        """With draws to start ``near``, even none, it is a refit."""
        names = [x.name for x in self._problem.latents]
        sample = partial(
            sample_posterior, draws=draws, rng=rng, progressbar=progressbar, names=names
        )
        if near is None or not self._reuses:
            with nullcontext() if self._compiles else uncompiled():
                return sample(conditioned_model(self._problem, rows), options=self._options)
        shown = tuple(bool(x.any()) for x in self._problem.shown(rows))
        with busy("Compiling", progressbar):
            ready = self._ready.get(shown, lambda: self._prepare(rows))
        options = {k: x for k, x in self._options.items() if k != "target_accept"}
        options |= {"step": ready.step, "nuts_sampler": "pymc"}
        if len(near[0]):
            chosen = rng.integers(len(near[0]), size=options.get("chains", _CHAINS))
            options["initvals"] = [{k: x[i] for k, x in zip(names, near)} for i in chosen]
        with ready.lock, uncompiled():  # What else pm.sample builds is slight.
            ready.conditioned.observe(rows)
            ready.step.sampling_state = ready.fresh
            return sample(ready.conditioned.model, options=options)

    def _prepare(self, rows: Rows) -> _Ready:
        conditioned = OpenModel(self._problem, rows)
        nuts = {"target_accept": self._options.get("target_accept", _TARGET_ACCEPT)}
        with nullcontext() if self._compiles else uncompiled():
            step = default_step(conditioned.model, nuts)
        return _Ready(conditioned, step, step.sampling_state, threading.Lock())


def _warn_of_diagnostics(fit: Any, names: list[str]) -> None:
    import arviz as az

    findings, statistics = [], fit["sample_stats"]
    if "diverging" in statistics and (count := int(statistics["diverging"].sum())):
        findings.append(f"{count} divergences (raise target_accept, or use non-centred effects)")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # An element may be constant.
        ess = min(float(az.ess(fit, var_names=[x])[x].min()) for x in names)
        many = fit["posterior"].sizes["chain"] > 1
        r_hat = max(float(az.rhat(fit, var_names=[x])[x].max()) for x in names) if many else 1.0
    if ess < 100:
        findings.append(f"an effective sample size of {ess:.0f} (raise `draws`)")
    if r_hat > 1.05:
        findings.append(f"an r_hat of {r_hat:.2f} (the chains disagree)")
    if findings:
        warn(f"The fit has {', and '.join(findings)}.", AccuracyWarning)
