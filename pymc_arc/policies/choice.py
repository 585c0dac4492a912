"""The last step that policies share: from scores to probabilities, and from those to an arm."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_arc.graphs.program import number
from pymc_arc.graphs.types import Graph, Tensor
from pymc_arc.policies.backlog import Mask
from pymc_arc.policies.protocol import View

NO_SCORE = "No arm has a finite score. Check the context and the model's scales."


def masked(values: np.ndarray, available: Mask) -> np.ndarray:
    return values if available is None else np.where(available, values, -np.inf)


def leading(mean: Tensor, premium: Tensor, allowed: Tensor) -> Tensor:
    """Return equal shares for the allowed arms with the highest sum."""
    score = pt.switch(allowed, mean + premium, -np.inf)
    rounding = 1e-13 * abs(mean) + 1e-9 * abs(premium)  # That does not break a tie.
    leads = (score >= (score - pt.switch(allowed, rounding, 0.0)).max()).astype("float64")
    return leads * (1 / leads.sum())


def _best_graph() -> Graph:
    inputs = [pt.dvector("mean"), pt.dvector("premium"), pt.vector("allowed", dtype="bool")]
    return inputs, [leading(*inputs)]


def best(view: View, mean: np.ndarray, premium: np.ndarray) -> np.ndarray:
    """Return equal probabilities for the available arms with the highest ``mean + premium``; or
    under budgets, the best mixture that keeps to their pace.
    """
    if view.pace is not None:
        return view.pace.best(mean + premium).shares
    share = view.knowledge.belief.compiler.kernel(_best_graph)
    return share(mean, premium, view.allowed)[0]


def floored(probability: Any, floor: Any) -> Any:
    """Give each arm its ``floor``, and share out the rest. They may be arrays or graphs."""
    free = 1 - floor.sum()
    return probability * (free * (free > 0)) + floor


def select(probability: Tensor, uniform: Tensor) -> Tensor:
    """Return the first arm at which the cumulative probability passes a uniform number."""
    edges = pt.cumsum(probability)
    return (edges[:-1] <= uniform * edges[-1]).sum()


def _select_graph() -> Graph:
    probability, (given, uniform) = pt.dvector(), number("float64")
    return [probability, given], [select(probability, uniform), probability.sum()]


def pick(view: View, probability: np.ndarray, rng: np.random.Generator) -> Any:
    """Draw an arm; with runs, one for each."""
    run = view.knowledge.belief.compiler.kernel(_select_graph)
    arm, total = run(probability, rng.random(probability.shape[:-1] or None))
    if not (total > 0).all():
        raise ValueError(NO_SCORE)
    return arm if arm.ndim else int(arm)
