"""A policy's split of many pulls, from a few hundred decisions that each stand for several."""

from itertools import pairwise

import numpy as np

from pymc_arc.policies.round import Round
from pymc_arc.policies.scoring import Scoring


def split(policy: Scoring, now: Round, count: int) -> np.ndarray:
    """The steps grow, since the first pulls of an arm teach the most."""
    arms = now.belief.problem.arms.count
    # A policy that ignores the round is asked again only to average out its own draws.
    steps = min(count, int(np.clip(60 * arms, 240, 3000)) if policy._minds_the_round else 8)
    grown = (np.arange(steps + 1) / steps) ** (2 if policy._minds_the_round else 1)
    edges = np.arange(steps + 1) + np.rint((count - steps) * grown)
    probabilities, pulls = policy._in_a_batch(now), np.zeros(arms)
    rng = now.noise()  # A step's round is taken at random, lest it keep time with a policy's cycle.
    for start, stop in pairwise(edges):
        typical = int(start + (stop - start) * rng.random())
        pulls = pulls + (stop - start) * probabilities(typical, pulls)
    return pulls / pulls.sum()
