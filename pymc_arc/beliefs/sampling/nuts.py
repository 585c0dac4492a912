"""Fit a model with PyMC's own samplers, and pass their diagnostics on as warnings."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.exceptions import SamplingError

from pymc_arc._compat import arviz_uncompiled
from pymc_arc.errors import AccuracyWarning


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
    chains = options.get("chains", 4)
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
        settings["target_accept"] = 0.9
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
    _warn(fit, [rv.name for rv in model.free_RVs])
    return fit


def _warn(fit: Any, names: list[str]) -> None:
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
        warnings.warn(f"The fit has {', and '.join(findings)}.", AccuracyWarning, stacklevel=2)
