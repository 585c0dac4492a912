"""Information-directed sampling, the policy of Russo and Van Roy.

With r_i the expected regret of arm i and g_i the information that its pull gains, it draws from the
mixture x that minimises (x·r)² / (x·g). There are K arms, and any array may have a leading axis of
simulated runs.
"""

from dataclasses import dataclass

import numpy as np

from pymc_arc.beliefs.reward_dynamics import RewardDynamics, Separate, orthogonal
from pymc_arc.floats import TINY
from pymc_arc.model.values import whole_number
from pymc_arc.policies.choice import masked
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Stationary

_RIDGE = 1e-13  # This share of a Gram matrix's trace is added to its diagonal, so that it inverts.


@dataclass(frozen=True)
class InformationDirected(Stationary):
    """Choose from the mixture of at most two arms with the least squared regret per information.

    Parameters
    ----------
    gain : {"variance", "entropy"}, default "variance"
        How information is measured. "variance" is Russo and Van Roy's: how much the observations
        vary with the identity of the best arm, here in units of their noise. "entropy" is the form
        in the ARC paper, after Kirschner and Krause: the fall in the posterior's entropy, taken as
        Gaussian.
    draws : int, default 512
        Posterior draws per decision, for the regret and the chance that each arm is the best.

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.InformationDirected())
    >>> int((player.scores()["probability"] > 0).sum()) <= 2
    True
    """

    gain: str = "variance"
    draws: int = 512

    def __post_init__(self) -> None:
        if self.gain not in ("variance", "entropy"):
            raise ValueError(f"`gain` must be 'variance' or 'entropy'; got {self.gain!r}.")
        whole_number(self.draws, "draws", 2)

    def probabilities(self, view: View) -> np.ndarray:
        arms = view.dynamics
        K = arms.mean.shape[-1]
        draws = np.moveaxis(view.rewards(self.draws, view.noise), 0, -2)  # (draws, K)
        winner = masked(draws, view.mask).argmax(axis=-1)[..., None]  # (draws, 1)
        regret = (np.take_along_axis(draws, winner, axis=-1) - draws).mean(axis=-2)
        regret = np.where(view.allowed, regret, np.inf)
        if self.gain == "entropy":
            gain = _entropy_gain(arms)
        else:
            gain = _variance_gain(arms, draws, winner)
        probability = np.zeros(arms.mean.shape)
        view.knowledge.belief.compiler.loop(fill_best_mixture)(
            regret.reshape(-1, K),
            np.ascontiguousarray(gain).reshape(-1, K),
            probability.reshape(-1, K),
        )
        return view.paced(probability)


def _entropy_gain(arms: RewardDynamics) -> np.ndarray:
    """Return g_i = log det(I + E_i E_iᵀ) / 2, where E_i is the evidence of a pull of arm i."""
    if isinstance(arms, Separate):
        return arms.by_pull(np.log1p(arms.information())) / 2
    return np.log1p(np.square(orthogonal(arms.evidence)).sum(axis=-1)).sum(axis=-1) / 2


def _variance_gain(arms: RewardDynamics, draws: np.ndarray, winner: np.ndarray) -> np.ndarray:
    """Return g_i = Σ_a P(a is best) |E_i E[z | a is best]|².

    The rewards are f + G z, and a pull of arm i shows E_i z with unit noise.
    """
    wins = (winner == np.arange(draws.shape[-1])).astype(float).mT  # (K, draws)
    sums = wins @ (draws - draws.mean(axis=-2, keepdims=True))
    # Row a: the shift in the expected rewards given that a is best, times the root of its chance.
    shifts = sums / np.sqrt(np.maximum(wins.sum(axis=-1, keepdims=True), 1) * draws.shape[-2])
    if isinstance(arms, Separate):
        explained = np.square(shifts).sum(axis=-2) / np.maximum(arms.variance, TINY)
        return arms.by_pull(arms.of_seen(explained) * arms.information())
    G = arms.loadings
    gram = G.mT @ G
    ridge = (_RIDGE * np.trace(gram, axis1=-2, axis2=-1) + TINY)[..., None, None]
    z_shifts = np.linalg.solve(gram + ridge * np.eye(gram.shape[-1]), G.mT @ shifts.mT)
    return np.square(arms.evidence @ z_shifts[..., None, :, :]).sum(axis=(-1, -2))


def fill_best_mixture(regret: np.ndarray, gain: np.ndarray, out: np.ndarray) -> None:
    """Add to ``out`` the mixture with the least (x·r)² / (x·g). All three are (runs, K).

    Some best mixture has at most two arms. If arm j has more regret and more gain than arm i, the
    best share of j in that pair is

        q = r_i / (r_j - r_i) - 2 g_i / (g_j - g_i),    clipped to [0, 1].

    It is written as loops, for Numba.
    """
    for run in range(len(regret)):
        r, g = regret[run], gain[run]
        first = second = r.argmin()
        least, share = np.inf, 0.0
        for i in range(len(r) if r[first] > 0 else 0):  # An arm with no regret needs no partner.
            for j in range(len(r)):
                if r[j] < np.inf and g[j] > 0 and (i == j or (r[j] > r[i] and g[j] > g[i])):
                    q = 0.0 if i == j else r[i] / (r[j] - r[i]) - 2 * g[i] / (g[j] - g[i])
                    q = min(max(q, 0.0), 1.0)
                    mixed_gain = g[i] + q * (g[j] - g[i])
                    squared_regret = (r[i] + q * (r[j] - r[i])) ** 2
                    if mixed_gain > 0 and squared_regret < least * mixed_gain:
                        least = squared_regret / mixed_gain
                        first, second, share = i, j, q
        out[run, first] += 1 - share
        out[run, second] += share
