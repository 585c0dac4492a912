"""Fit a model with PyMC's own samplers, and pass their diagnostics on as warnings."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from scipy.special import ndtri
from scipy.stats import rankdata

from pymc_arc import forks
from pymc_arc._compat import default_step
from pymc_arc.beliefs.protocol import Fit
from pymc_arc.errors import AccuracyWarning, warn
from pymc_arc.graphs.backends import compiling, uncompiled
from pymc_arc.memo import Memo
from pymc_arc.model.export import OpenModel, conditioned_model
from pymc_arc.model.observations import Rows
from pymc_arc.model.problem import Problem
from pymc_arc.progress import busy

_CHAINS, _TARGET_ACCEPT = 4, 0.9
# With any other option, it is left to pm.sample to choose the step method and to compile it.
_SAME_STEP = {"chains", "cores", "draws", "tune", "target_accept", "progressbar", "quiet"}


def sample_posterior(
    model: pm.Model,
    draws: int,
    rng: np.random.Generator,
    options: Mapping[str, Any],
    progressbar: bool,
    names: Sequence[str] | None = None,
    backend: Callable[[], AbstractContextManager[None]] = compiling,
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
        with backend(), np.errstate(all="ignore"):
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
        self._problem, self._backend = problem, compiling if compiles else uncompiled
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
            model = conditioned_model(self._problem, rows)
            return sample(model, options=self._options, backend=self._backend)
        shown = tuple(bool(x.any()) for x in self._problem.shown(rows))
        with busy("Compiling", progressbar):
            ready = self._ready.get(shown, lambda: self._prepare(rows))
        options = {k: x for k, x in self._options.items() if k != "target_accept"}
        options |= {"step": ready.step, "nuts_sampler": "pymc"}
        if len(near[0]):
            chosen = rng.integers(len(near[0]), size=options.get("chains", _CHAINS))
            options["initvals"] = [{k: x[i] for k, x in zip(names, near)} for i in chosen]
        with ready.lock, self._backend():  # Numba compiles the step at its first call.
            ready.conditioned.observe(rows)
            ready.step.sampling_state = ready.fresh
            # What else pm.sample builds is slight.
            return sample(ready.conditioned.model, options=options, backend=uncompiled)

    def _prepare(self, rows: Rows) -> _Ready:
        conditioned = OpenModel(self._problem, rows)
        nuts = {"target_accept": self._options.get("target_accept", _TARGET_ACCEPT)}
        with self._backend():
            step = default_step(conditioned.model, nuts)
        return _Ready(conditioned, step, step.sampling_state, forks.lock())


def _warn_of_diagnostics(fit: Any, names: list[str]) -> None:
    findings, statistics = [], fit["sample_stats"]
    if "diverging" in statistics and (count := int(statistics["diverging"].sum())):
        findings.append(f"{count} divergences (raise target_accept, or use non-centred effects)")
    arrays = [fit["posterior"][x].to_numpy() for x in names]
    ess, r_hat = _convergence(np.dstack([x.reshape(*x.shape[:2], -1) for x in arrays]))
    if ess < 100:
        findings.append(f"an effective sample size of {ess:.0f} (raise `draws`)")
    if r_hat > 1.05:
        findings.append(f"an r_hat of {r_hat:.2f} (the chains disagree)")
    if findings:
        warn(f"The fit has {', and '.join(findings)}.", AccuracyWarning)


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
