"""The effective sample size and r_hat of Markov chains, as in Vehtari et al. (2021).

ArviZ has both. But it swaps the process's warning filters, and it compiles unless a flag of the
whole process says not to. The private functions take one element's draws, as (chain, draw).
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata


def ess_and_r_hat(draws: np.ndarray) -> tuple[float, float]:
    """Return the least bulk effective sample size and the greatest r_hat of any element.

    The axes of ``draws`` are (chain, draw, element). Both results are NaN if the chains are too
    short to split in halves. A single chain has an r_hat of 1.
    """
    if (half := draws.shape[1] // 2) < 2:
        return np.nan, np.nan
    halves = np.concatenate([draws[:, :half], draws[:, -half:]]).astype(float)
    ess, r_hat = np.inf, 1.0
    with np.errstate(all="ignore"):  # A constant element gives NaN, which is passed over.
        for x in np.moveaxis(halves, -1, 0):
            bulk, tails = _normal_scores(x), _normal_scores(np.abs(x - np.median(x)))
            ess = min(ess, _effective_size(bulk))
            r_hat = max(r_hat, _r_hat(bulk), _r_hat(tails))
    return ess, r_hat if len(draws) > 1 else 1.0


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Replace the draw of rank r among S by Φ⁻¹((r - 3/8) / (S + 1/4))."""
    return ndtri((rankdata(chains).reshape(chains.shape) - 3 / 8) / (chains.size + 1 / 4))


def _pooled_variance(chains: np.ndarray) -> float:
    """Return V, the mean variance within the chains plus the variance between their means."""
    return chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)


def _r_hat(chains: np.ndarray) -> float:
    """Return √(V / W), where W is the mean of the chains' unbiased variances."""
    return np.sqrt(_pooled_variance(chains) / chains.var(axis=1, ddof=1).mean())


def _effective_size(chains: np.ndarray) -> float:
    """Return S / (2 Σ ρ_t - 1) for S draws, where ρ_t = 1 - (W - autocovariance at lag t) / V.

    The sum is taken in pairs of lags, which are made to fall and end at the first negative pair.
    """
    length = chains.shape[1]
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    rho = 1 - (chains.var(axis=1, ddof=1).mean() - covariance) / _pooled_variance(chains)
    rho[0] = 1.0
    pairs = np.minimum.accumulate(rho[:-1:2] + rho[1::2]).clip(0)
    return chains.size / max(2 * pairs.sum() - 1, 1 / np.log10(chains.size))
