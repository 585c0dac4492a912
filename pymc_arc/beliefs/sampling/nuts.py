"""Fit a model with PyMC's own samplers, and pass their diagnostics on as warnings."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from inspect import signature
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pymc as pm
import xarray as xr
from pymc.exceptions import SamplingError
from scipy.special import ndtri
from scipy.stats import rankdata

from pymc_arc import forks
from pymc_arc._compat import default_step
from pymc_arc.beliefs.protocol import Fit
from pymc_arc.beliefs.sampling.standardised import Standardised
from pymc_arc.errors import AccuracyWarning, ModelError, warn
from pymc_arc.graphs.backends import compiling, uncompiled
from pymc_arc.memo import Memo
from pymc_arc.model.export import OpenModel, conditioned_model
from pymc_arc.model.fits import coordinate
from pymc_arc.model.observations import Rows
from pymc_arc.model.problem import Problem
from pymc_arc.progress import busy

_CHAINS, _TUNE, _TARGET_ACCEPT = 4, 600, 0.9
# With any other option, it is left to pm.sample to choose the step method and to compile it.
_SAME_STEP = {"chains", "cores", "draws", "tune", "target_accept", "progressbar", "quiet"}
_ARGUMENTS = {*signature(pm.sample).parameters, "target_accept", "nuts"}

Backend: TypeAlias = Callable[[], AbstractContextManager[None]]


class _Job(NamedTuple):
    """What is asked of one call of ``pm.sample``."""

    draws: int  # Over all chains.
    rng: np.random.Generator
    progressbar: bool
    names: Sequence[str]  # The variables to return, beside the unknowns.
    cause: str = ""  # Sentences that end any warning or refusal.


def _usable(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the user's options for ``pm.sample``, unless they hold a step method."""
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
    options: Mapping[str, Any],
    progressbar: bool,
    names: Sequence[str] | None = None,
) -> Any:
    """Return a posterior of ``draws`` draws in all. ``options`` override ``pm.sample``'s."""
    names = [x.name for x in model.unobserved_RVs] if names is None else names
    job, options = _Job(draws, rng, progressbar, names), _usable(options)
    with uncompiled():
        standardised = Standardised(model)
    found = _sample(standardised, job, options, compiling)
    posterior = xr.Dataset({name: _labelled(model, name, found[name]) for name in names})
    return {"posterior": posterior}


def _labelled(model: pm.Model, name: str, values: np.ndarray) -> xr.DataArray:
    """Return draws by chain, with the dims and coords that ``pm.sample`` would give them."""
    named = [*model.named_vars_to_dims.get(name, ()), *[None] * values.ndim][: values.ndim - 2]
    dims = ["chain", "draw", *(dim or f"{name}_dim_{i}" for i, dim in enumerate(named))]
    labels = (model.coords.get(dim) or range(n) for dim, n in zip(dims, values.shape))
    return xr.DataArray(values, {k: (k, coordinate(x)) for k, x in zip(dims, labels)}, dims)


def _settings(target: Standardised, job: _Job, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of ``pm.sample``, with those about variables in the target's terms."""
    chains = options.get("chains", _CHAINS)
    settings = {
        "draws": -(-job.draws // chains),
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
    target: Standardised, job: _Job, options: Mapping[str, Any], backend: Backend
) -> dict[str, np.ndarray]:
    """Return each variable's draws, by chain."""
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
    sizes, unknowns = fit["posterior"].sizes, [rv.name for rv in target.original.free_RVs]
    if sizes["draw"] < settings["draws"] or sizes["chain"] < settings["chains"]:
        raise KeyboardInterrupt  # PyMC catches the interrupt, and returns what it has.
    found = target.variables(fit["posterior"], [*dict.fromkeys([*unknowns, *job.names])])
    _warn_of_diagnostics(fit["sample_stats"], [found[x] for x in unknowns], job.cause)
    return found


def _cannot_start(model: pm.Model, cause: str) -> ValueError:
    with uncompiled(), np.errstate(all="ignore"):
        logs = model.point_logps(model.initial_point(random_seed=0))
    names = ", ".join(repr(name) for name, x in logs.items() if not np.isfinite(x))
    finding = f"the log-density of {names}" if names else "the gradient of its log-density"
    return ValueError(
        f"The data are impossible under the model, or it cannot start: {finding} is not finite at "
        f"the initial values. Check the data, or give the unknowns an `initval` that allows them."
        f"{cause}"
    )


class _Ready(NamedTuple):
    """A model whose history is an input, with its compiled step method."""

    conditioned: OpenModel
    standardised: Standardised
    step: Any
    fresh: Any  # The step's state before any tuning.
    lock: Any  # Copies of a bandit share it.


class Sampler:
    """Fits one problem again and again. Only the first refit compiles anything."""

    def __init__(self, problem: Problem, options: Mapping[str, Any], compiles: bool) -> None:
        options = _usable(options)
        self._problem, self._backend = problem, compiling if compiles else uncompiled
        self._options = options if compiles else {"nuts_sampler": "pymc", **options}
        self._reuses = options.keys() <= _SAME_STEP
        self._ready = Memo(4)

    def fit(
        self,
        rows: Rows,
        draws: int,
        rng: np.random.Generator,
        progressbar: bool,
        near: Fit,
        cause: str,
    ) -> list[np.ndarray]:
        """Return draws of each latent. With draws to start ``near``, even none, it is a refit.

        A ``cause`` is what the caller knows that would explain a poor fit.
        """
        job = _Job(draws, rng, progressbar, [x.name for x in self._problem.latents], cause)
        if near is None or not self._reuses:
            with uncompiled():
                target = Standardised(conditioned_model(self._problem, rows))
            found = _sample(target, job, self._options, self._backend)
        else:
            found = self._refit(rows, job, near)
        return self._problem.arrange({k: np.concatenate(x) for k, x in found.items()})

    def _refit(self, rows: Rows, job: _Job, near: list[np.ndarray]) -> dict[str, np.ndarray]:
        shown = tuple((k, side) for k, side, _ in self._problem.by_side(rows))
        with busy("Compiling", job.progressbar):
            ready = self._ready.get(shown, lambda: self._prepare(rows))
        options = {k: x for k, x in self._options.items() if k != "target_accept"}
        options |= {"step": ready.step, "nuts_sampler": "pymc"}
        if len(near[0]):
            chosen = job.rng.integers(len(near[0]), size=options.get("chains", _CHAINS))
            options["initvals"] = [{k: x[i] for k, x in zip(job.names, near)} for i in chosen]
        with ready.lock, self._backend():  # Numba compiles the step at its first call.
            ready.conditioned.observe(rows)
            ready.step.sampling_state = ready.fresh
            # What else pm.sample builds is slight.
            return _sample(ready.standardised, job, options, uncompiled)

    def _prepare(self, rows: Rows) -> _Ready:
        conditioned = OpenModel(self._problem, rows)
        nuts = {"target_accept": self._options.get("target_accept", _TARGET_ACCEPT)}
        with uncompiled():
            standardised = Standardised(conditioned.model)
        with self._backend():
            step = default_step(standardised.model, nuts)
        return _Ready(conditioned, standardised, step, step.sampling_state, forks.lock())


def _warn_of_diagnostics(statistics: Any, arrays: list[np.ndarray], cause: str) -> None:
    findings = []
    if "diverging" in statistics and (count := int(statistics["diverging"].sum())):
        findings.append(f"{count} divergences (raise target_accept, or use non-centred effects)")
    ess, r_hat = _convergence(np.dstack([x.reshape(*x.shape[:2], -1) for x in arrays]))
    if ess < 100:
        findings.append(f"an effective sample size of {ess:.0f} (raise `draws`)")
    if r_hat > 1.05:
        findings.append(f"an r_hat of {r_hat:.2f} (the chains disagree)")
    if findings:
        warn(f"The fit has {', and '.join(findings)}.{cause}", AccuracyWarning)


def _convergence(draws: np.ndarray) -> tuple[float, float]:
    """The least bulk effective sample size and the greatest r_hat of (chain, draw, element).

    They are those of Vehtari et al. (2021). ArviZ has them, but swaps the process's warning
    filters, and compiles unless a flag of the whole process says not to.
    """
    if (half := draws.shape[1] // 2) < 2:
        return np.nan, np.nan
    halves = np.concatenate([draws[:, :half], draws[:, -half:]]).astype(float)
    ess, r_hat = np.inf, 1.0
    with np.errstate(all="ignore"):  # A constant element gives NaN, which is passed over.
        for x in np.moveaxis(halves, -1, 0):
            bulk, tails = _normal_scores(x), _normal_scores(np.abs(x - np.median(x)))
            ess, r_hat = min(ess, _effective_size(bulk)), max(r_hat, _r_hat(bulk), _r_hat(tails))
    return ess, r_hat if len(draws) > 1 else 1.0


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    return ndtri((rankdata(chains).reshape(chains.shape) - 3 / 8) / (chains.size + 1 / 4))


def _pooled_variance(chains: np.ndarray) -> float:
    return chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)


def _r_hat(chains: np.ndarray) -> float:
    return np.sqrt(_pooled_variance(chains) / chains.var(axis=1, ddof=1).mean())


def _effective_size(chains: np.ndarray) -> float:
    """Correlations are summed in pairs of lags, for as long as those are positive and fall."""
    length = chains.shape[1]
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    rho = 1 - (chains.var(axis=1, ddof=1).mean() - covariance) / _pooled_variance(chains)
    rho[0] = 1.0
    pairs = np.minimum.accumulate(rho[:-1:2] + rho[1::2]).clip(0)
    return chains.size / max(2 * pairs.sum() - 1, 1 / np.log10(chains.size))
