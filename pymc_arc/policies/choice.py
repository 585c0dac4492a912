"""The last steps that all policies share: from scores to probabilities, and from those to an arm.

``leading`` and ``select`` are graphs, which ARC's rule includes. ``best`` and ``pick`` run the same
graphs on arrays for the other policies.
"""

import numpy as np
import pytensor.tensor as pt

from pymc_arc.floats import TIE
from pymc_arc.graphs.program import scalar_input
from pymc_arc.graphs.types import ArrayOrTensor, Graph, Tensor
from pymc_arc.policies.backlog import Mask
from pymc_arc.policies.protocol import View

NO_SCORE = "No arm has a finite score. Check the context and the model's scales."
# Premiums are tied if they differ by less than this share. They come from a longer computation
# than expected rewards do, and so carry more rounding.
_PREMIUM_TIE = 1e-9


def masked(values: np.ndarray, available: Mask) -> np.ndarray:
    """Return values by arm, with minus infinity for each arm that is not available."""
    return values if available is None else np.where(available, values, -np.inf)


def leading(mean: Tensor, premium: Tensor, allowed: Tensor) -> Tensor:
    """Return equal probabilities for the allowed arms with the highest ``mean + premium``."""
    score = pt.switch(allowed, mean + premium, -np.inf)
    rounding = TIE * abs(mean) + _PREMIUM_TIE * abs(premium)
    leads = (score >= (score - pt.switch(allowed, rounding, 0.0)).max()).astype("float64")
    return leads * (1 / leads.sum())


def _leading_graph() -> Graph:
    inputs = [pt.dvector("mean"), pt.dvector("premium"), pt.vector("allowed", dtype="bool")]
    return inputs, [leading(*inputs)]


def best(view: View, mean: np.ndarray, premium: np.ndarray) -> np.ndarray:
    """Return equal probabilities for the available arms with the highest ``mean + premium``.

    Under budgets, return the mixture of arms with the highest score that keeps to their pace.
    """
    if view.pace is not None:
        return view.pace.best(mean + premium).shares
    kernel = view.knowledge.belief.compiler.kernel(_leading_graph)
    return kernel(mean, premium, view.allowed)[0]


def floored(probability: ArrayOrTensor, floor: ArrayOrTensor) -> ArrayOrTensor:
    """Give each arm its ``floor``, and share out what is left in proportion to ``probability``."""
    free = 1 - floor.sum()
    return probability * (free * (free > 0)) + floor


def select(probability: Tensor, uniform: Tensor) -> Tensor:
    """Return the first arm at which the cumulative probability passes a uniform number."""
    cumulative = pt.cumsum(probability)
    return (cumulative[:-1] <= uniform * cumulative[-1]).sum()


def _select_graph() -> Graph:
    probability = pt.dvector()
    uniform_symbol, uniform = scalar_input("float64")
    return [probability, uniform_symbol], [select(probability, uniform), probability.sum()]


def pick(view: View, probability: np.ndarray, rng: np.random.Generator) -> int | np.ndarray:
    """Draw the position of an arm; or an array of them, if there is an axis of simulated runs."""
    kernel = view.knowledge.belief.compiler.kernel(_select_graph)
    arm, total = kernel(probability, rng.random(probability.shape[:-1] or None))
    if not (total > 0).all():
        raise ValueError(NO_SCORE)
    return arm if arm.ndim else int(arm)
