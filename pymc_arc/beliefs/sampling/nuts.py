"""Fit a model with PyMC's own samplers, and pass their diagnostics on as warnings."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from inspect import signature
from threading import RLock
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pymc as pm
import xarray as xr
from pymc.exceptions import SamplingError
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pymc.step_methods.state import DataClassState

from pymc_arc import forks
from pymc_arc._compat import default_step
from pymc_arc.beliefs.protocol import Fit
from pymc_arc.beliefs.sampling.diagnostics import ess_and_r_hat
from pymc_arc.beliefs.sampling.standardised import Standardised
from pymc_arc.errors import AccuracyWarning, ModelError, warn
from pymc_arc.graphs.backends import compiling, uncompiled
from pymc_arc.memo import Memo
from pymc_arc.model.export import OpenModel, conditioned_model
from pymc_arc.model.fits import coordinate
from pymc_arc.model.observations import Rows
from pymc_arc.model.problem import Problem
from pymc_arc.progress import busy

# The defaults of a fit. The tuning is shorter than PyMC's, as the model is standardised already,
# and the steps are more careful. Both are judgements, which `sampler_options` override.
_CHAINS, _TUNE, _TARGET_ACCEPT = 4, 600, 0.9
# A fit draws a warning below this effective sample size, or above this r_hat. They are round
# numbers, looser than ArviZ's advice, so that only a clearly poor fit is reported.
_LEAST_ESS, _MOST_R_HAT = 100, 1.05
# With any other option, it is left to pm.sample to choose the step method and to compile it.
_REUSABLE_OPTIONS = {"chains", "cores", "draws", "tune", "target_accept", "progressbar", "quiet"}
_ARGUMENTS = {*signature(pm.sample).parameters, "target_accept", "nuts"}

# Keyword arguments of pm.sample. They are the user's, and may be of any type.
SamplerOptions: TypeAlias = Mapping[str, Any]
# Opens a context that sets whether PyTensor compiles what PyMC builds within it.
Backend: TypeAlias = Callable[[], AbstractContextManager[None]]


class _Job(NamedTuple):
    """What is asked of one call of ``pm.sample``."""

    draws: int  # The number of draws, over all chains.
    rng: np.random.Generator
    progressbar: bool
    names: Sequence[str]  # The variables to return, beside the unknowns.
    cause: str = ""  # Sentences that end any warning or refusal.


def _checked_options(options: SamplerOptions) -> SamplerOptions:
    """Return the user's options without ``step`` and ``var_names``. A step method is refused."""
    if options.get("step") is not None:
        raise ModelError(
            "`sampler_options` cannot hold a `step`: a step method is tied to your model and its "
            "data, and each fit is of a copy that has the history too. Leave it out, and PyMC "
            "assigns the step methods. To start from your own, call pm.sample yourself and pass "
            "the result as `idata`."
        )
    return {k: x for k, x in options.items() if k not in ("step", "var_names")}


def sample_posterior(
    model: pm.Model,
    draws: int,
    rng: np.random.Generator,
    options: SamplerOptions,
    progressbar: bool,
    names: Sequence[str] | None = None,
) -> dict[str, xr.Dataset]:
    """Return a posterior of ``draws`` draws in all. ``options`` override ``pm.sample``'s."""
    names = [x.name for x in model.unobserved_RVs] if names is None else names
    options = _checked_options(options)
    with uncompiled():
        standardised = Standardised(model)
    by_chain = _sample(standardised, _Job(draws, rng, progressbar, names), options, compiling)
    posterior = xr.Dataset({name: _labelled(model, name, by_chain[name]) for name in names})
    return {"posterior": posterior}


def _labelled(model: pm.Model, name: str, values: np.ndarray) -> xr.DataArray:
    """Return draws by chain, with the dims and coords that ``pm.sample`` would give them."""
    named = dict(enumerate(model.named_vars_to_dims.get(name, ())))
    dims = ["chain", "draw", *(named.get(i) or f"{name}_dim_{i}" for i in range(values.ndim - 2))]
    labels = (model.coords.get(dim) or range(n) for dim, n in zip(dims, values.shape))
    return xr.DataArray(values, {k: (k, coordinate(x)) for k, x in zip(dims, labels)}, dims)


def _settings(target: Standardised, job: _Job, options: SamplerOptions) -> SamplerOptions:
    """Return the arguments of ``pm.sample``, with those about variables in the target's terms."""
    chains = options.get("chains", _CHAINS)
    settings = {
        "draws": math.ceil(job.draws / chains),
        "tune": _TUNE,
        "chains": chains,
        "cores": 1,
        "random_seed": int(job.rng.integers(2**31)),
        "progressbar": job.progressbar,
        "quiet": not job.progressbar,
        "compute_convergence_checks": False,
    }
    if target.model.continuous_value_vars and not {"step", "nuts"} & options.keys():
        settings["target_accept"] = _TARGET_ACCEPT
    settings.update(options)
    with uncompiled():
        settings["initvals"] = target.place(options.get("initvals"))
    if callback := options.get("callback"):
        settings["callback"] = lambda trace, draw: callback(
            trace=trace, draw=draw._replace(point=target.point(draw.point))
        )
    return settings


def _sample(
    target: Standardised, job: _Job, options: SamplerOptions, backend: Backend
) -> dict[str, np.ndarray]:
    """Run ``pm.sample``, and return each original variable's draws, as (chain, draw, ...)."""
    try:
        with np.errstate(all="ignore"):
            settings = _settings(target, job, options)
            with backend():
                fit = pm.sample(model=target.model, **settings)
    except RuntimeError as error:  # PyMC raises a SamplingError, and nutpie a bare one.
        if not isinstance(error, SamplingError) and "initial" not in str(error).lower():
            raise
        raise _cannot_start(target.original, job.cause) from error
    except (TypeError, ValueError) as error:
        if not (unknown := [x for x in options if x not in _ARGUMENTS and x in str(error)]):
            raise
        raise ModelError(
            f"Neither pm.sample nor its step methods take {unknown[0]!r}. Correct it in "
            "`sampler_options`, or leave it out."
        ) from error
    sizes = fit["posterior"].sizes
    if sizes["draw"] < settings["draws"] or sizes["chain"] < settings["chains"]:
        raise KeyboardInterrupt  # PyMC catches the interrupt, and returns what it has.
    unknowns = [rv.name for rv in target.original.free_RVs]
    by_chain = target.variables(fit["posterior"], [*dict.fromkeys([*unknowns, *job.names])])
    _warn_of_diagnostics(fit["sample_stats"], [by_chain[x] for x in unknowns], job.cause)
    return by_chain


def _cannot_start(model: pm.Model, cause: str) -> ValueError:
    """Return the error that names the terms whose log-density is not finite at the start."""
    with uncompiled(), np.errstate(all="ignore"):
        logs = model.point_logps(model.initial_point(random_seed=0))
    names = ", ".join(repr(name) for name, x in logs.items() if not np.isfinite(x))
    finding = f"the log-density of {names}" if names else "the gradient of its log-density"
    return ValueError(
        f"The data are impossible under the model, or it cannot start: {finding} is not finite at "
        f"the initial values. Check the data, or give the unknowns an `initval` that allows them."
        f"{cause}"
    )


class _Compiled(NamedTuple):
    """A model whose history is an input, with its compiled step method."""

    conditioned: OpenModel
    standardised: Standardised  # The form of that model which the step method sees.
    step: BlockedStep | CompoundStep
    untuned: DataClassState  # The step's state before any tuning.
    lock: RLock  # It is held during a fit, as copies of a bandit share this record.


class Sampler:
    """Fits one problem again and again, to a growing history.

    Refits share a compiled step method, unless the user's options rule that out. There is one for
    each set of outcomes and censored sides that a history shows.
    """

    def __init__(self, problem: Problem, options: SamplerOptions, compiles: bool) -> None:
        options = _checked_options(options)
        self._problem = problem
        self._backend = compiling if compiles else uncompiled
        self._options = options if compiles else {"nuts_sampler": "pymc", **options}
        self._reuses_step = options.keys() <= _REUSABLE_OPTIONS
        self._compiled = Memo(4)

    def fit(
        self,
        rows: Rows,
        draws: int,
        rng: np.random.Generator,
        progressbar: bool,
        near: Fit,
        cause: str,
    ) -> list[np.ndarray]:
        """Return draws of each latent given the rows, on one axis for all chains.

        ``near`` is None for the first fit. For a refit it holds draws at which the chains may
        start, and it may hold none. ``cause`` is what the caller knows that would explain a poor
        fit.
        """
        job = _Job(draws, rng, progressbar, [x.name for x in self._problem.latents], cause)
        if near is None or not self._reuses_step:
            with uncompiled():
                target = Standardised(conditioned_model(self._problem, rows))
            by_chain = _sample(target, job, self._options, self._backend)
        else:
            by_chain = self._refit(rows, job, near)
        return self._problem.arrange({k: np.concatenate(x) for k, x in by_chain.items()})

    def _refit(self, rows: Rows, job: _Job, near: list[np.ndarray]) -> dict[str, np.ndarray]:
        """Put the rows into the compiled model, and tune and run its step method afresh."""
        shown = tuple((k, side) for k, side, _ in self._problem.by_side(rows))
        with busy("Compiling", job.progressbar):
            compiled = self._compiled.get(shown, lambda: self._prepare(rows))
        options = {k: x for k, x in self._options.items() if k != "target_accept"}
        options |= {"step": compiled.step, "nuts_sampler": "pymc"}
        if len(near[0]):
            chosen = job.rng.integers(len(near[0]), size=options.get("chains", _CHAINS))
            options["initvals"] = [{k: x[i] for k, x in zip(job.names, near)} for i in chosen]
        with compiled.lock, self._backend():  # Numba compiles the step at its first call.
            compiled.conditioned.observe(rows)
            compiled.step.sampling_state = compiled.untuned
            # The other graphs that pm.sample builds are too small to be worth compiling.
            return _sample(compiled.standardised, job, options, uncompiled)

    def _prepare(self, rows: Rows) -> _Compiled:
        conditioned = OpenModel(self._problem, rows)
        nuts = {"target_accept": self._options.get("target_accept", _TARGET_ACCEPT)}
        with uncompiled():
            standardised = Standardised(conditioned.model)
        with self._backend():
            step = default_step(standardised.model, nuts)
        return _Compiled(conditioned, standardised, step, step.sampling_state, forks.lock())


def _warn_of_diagnostics(statistics: xr.Dataset, arrays: list[np.ndarray], cause: str) -> None:
    """Warn of divergences, and of poor mixing in any of the arrays, (chain, draw, ...)."""
    findings = []
    if "diverging" in statistics and (count := int(statistics["diverging"].sum())):
        findings.append(f"{count} divergences (raise target_accept, or use non-centred effects)")
    ess, r_hat = ess_and_r_hat(np.dstack([x.reshape(*x.shape[:2], -1) for x in arrays]))
    if ess < _LEAST_ESS:
        findings.append(f"an effective sample size of {ess:.0f} (raise `draws`)")
    if r_hat > _MOST_R_HAT:
        findings.append(f"an r_hat of {r_hat:.2f} (the chains disagree)")
    if findings:
        warn(f"The fit has {', and '.join(findings)}.{cause}", AccuracyWarning)
