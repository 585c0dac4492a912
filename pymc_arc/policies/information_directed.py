"""Information-directed sampling, of Russo and Van Roy."""

from dataclasses import dataclass

import numpy as np

from pymc_arc.beliefs.reward_dynamics import RewardDynamics, Separate, orthogonal
from pymc_arc.model.values import whole_number
from pymc_arc.policies.choice import masked
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Stationary


@dataclass(frozen=True)
class InformationDirected(Stationary):
    """Choose from the mixture of at most two arms with the least squared regret per information.

    Parameters
    ----------
    gain : {"variance", "entropy"}
        "variance" is Russo and Van Roy's: how much the observations vary with the identity of the
        best arm, here in units of their noise. "entropy" is the form in the ARC paper, after
        Kirschner and Krause: the fall in the posterior's entropy, taken as Gaussian.
    draws : int
        Posterior draws per decision, for the regret and the chance that each arm is the best.

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.InformationDirected())
    >>> decision = player.choose()
    """

    gain: str = "variance"
    draws: int = 512

    def __post_init__(self) -> None:
        if self.gain not in ("variance", "entropy"):
            raise ValueError(f"`gain` must be 'variance' or 'entropy'; got {self.gain!r}.")
        whole_number(self.draws, "draws", 2)

    def probabilities(self, view: View) -> np.ndarray:
        arms = view.dynamics
        mean, count = arms.mean, arms.mean.shape[-1]
        draws = np.moveaxis(view.rewards(self.draws, view.noise), 0, -2)
        allowed = masked(draws, view.mask)
        winner = allowed.argmax(axis=-1)[..., None]
        regret = (np.take_along_axis(draws, winner, axis=-1) - draws).mean(axis=-2)
        gain = _entropy(arms) if self.gain == "entropy" else _variance(arms, draws, winner)
        regret = -masked(-regret, view.mask)
        probability = np.zeros(mean.shape)
        view.knowledge.belief.compiler.loop(_mix)(
            regret.reshape(-1, count),
            np.ascontiguousarray(gain).reshape(-1, count),
            probability.reshape(-1, count),
        )
        return view.paced(probability)


def _entropy(arms: RewardDynamics) -> np.ndarray:
    if isinstance(arms, Separate):
        return arms.by_pull(np.log1p(arms.information())) / 2
    return np.log1p(np.square(orthogonal(arms.evidence)).sum(axis=-1)).sum(axis=-1) / 2


def _variance(arms: RewardDynamics, draws: np.ndarray, winner: np.ndarray) -> np.ndarray:
    wins = (winner == np.arange(draws.shape[-1])).astype(float).mT
    sums = wins @ (draws - draws.mean(axis=-2, keepdims=True))
    # Row a: the shift in the expected rewards given that a is best, times the root of its chance.
    shifts = sums / np.sqrt(np.maximum(wins.sum(axis=-1, keepdims=True), 1) * draws.shape[-2])
    if isinstance(arms, Separate):
        explained = np.square(shifts).sum(axis=-2) / np.maximum(arms.variance, 1e-300)
        return arms.by_pull(arms.of_seen(explained) * arms.information())
    loadings = arms.loadings
    gram = loadings.mT @ loadings
    ridge = (1e-13 * np.trace(gram, axis1=-2, axis2=-1) + 1e-300)[..., None, None]
    z = np.linalg.solve(gram + ridge * np.eye(gram.shape[-1]), loadings.mT @ shifts.mT)
    return np.square(arms.evidence @ z[..., None, :, :]).sum(axis=(-1, -2))


def _mix(regret: np.ndarray, gain: np.ndarray, out: np.ndarray) -> None:
    """For each pair, the ratio is least at a share in closed form. Keep the best pair."""
    for run in range(len(regret)):
        r, g = regret[run], gain[run]
        first = second = r.argmin()
        least, share = np.inf, 0.0
        for i in range(len(r) if r[first] > 0 else 0):
            for j in range(len(r)):
                if r[j] < np.inf and g[j] > 0 and (i == j or (r[j] > r[i] and g[j] > g[i])):
                    q = 0.0 if i == j else r[i] / (r[j] - r[i]) - 2 * g[i] / (g[j] - g[i])
                    q = min(max(q, 0.0), 1.0)
                    information = g[i] + q * (g[j] - g[i])
                    if information > 0 and (r[i] + q * (r[j] - r[i])) ** 2 < least * information:
                        least = (r[i] + q * (r[j] - r[i])) ** 2 / information
                        first, second, share = i, j, q
        out[run, first] += 1 - share
        out[run, second] += share
