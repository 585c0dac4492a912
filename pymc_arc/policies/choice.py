"""The last step that policies share: from scores to probabilities, and from those to an arm."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_arc.graphs.batching import over_batch
from pymc_arc.graphs.rebuild import Graph, Tensor
from pymc_arc.policies.round import Round


def masked(values: np.ndarray, available: np.ndarray | None) -> np.ndarray:
    return values if available is None else np.where(available, values, -np.inf)


def leading(mean: Tensor, premium: Tensor) -> Tensor:
    """Equal shares for the arms with the highest sum."""
    score = mean + premium
    rounding = 1e-13 * abs(mean) + 1e-9 * abs(premium)  # That does not break a tie.
    leads = (score >= (score - rounding).max()).astype("float64")
    return leads * (1 / leads.sum())


def _best_graph(runs: bool) -> Graph:
    inputs = [pt.dvector("mean"), pt.dvector("premium")]
    graph = inputs, [leading(*inputs)]
    return over_batch(graph, inputs) if runs else graph


def best(now: Round, mean: np.ndarray, premium: np.ndarray) -> np.ndarray:
    """Equal probabilities for the available arms with the highest ``mean + premium``."""
    share = now.belief.compiler.program(_best_graph, mean.ndim > 1)
    return share(mean, masked(premium, now.available))[0]


def softmax(score: np.ndarray, temperature: Any, available: np.ndarray | None) -> np.ndarray:
    """With no temperature, the best arms share all the probability."""
    score = masked(score, available)
    gaps = score - score.max(axis=-1, keepdims=True)
    with np.errstate(over="ignore"):
        weights = np.exp(gaps / np.maximum(temperature, 1e-300)[..., None])
    return weights / weights.sum(axis=-1, keepdims=True)


def with_uniform(probability: np.ndarray, share: float, available: np.ndarray | None) -> np.ndarray:
    """Spread a share of the probability evenly over the available arms."""
    even = 1 / probability.shape[-1] if available is None else available / available.sum()
    return (1 - share) * probability + share * even


def _invert(probability: np.ndarray, uniform: Any) -> Any:
    """The first arm at which the cumulative probability passes ``uniform``."""
    edges = probability.cumsum(axis=-1)
    if not (edges[..., -1] > 0).all():
        raise ValueError("No arm has a finite score. Check the context and the model's scales.")
    return (edges > uniform * edges[..., -1:]).argmax(axis=-1)


def pick(probability: np.ndarray, rng: np.random.Generator) -> tuple[int, float]:
    """An arm, and its probability."""
    arm, uniform = int(probability.argmax()), rng.random()
    if probability.item(arm) == 1:
        return arm, 1.0
    arm = int(_invert(probability, uniform))
    return arm, probability.item(arm)


def pick_each(probability: np.ndarray, rng: np.random.Generator) -> Any:
    """An arm for each run, if there are runs."""
    if probability.ndim == 1:
        return pick(probability, rng)[0]
    arms, uniform = probability.argmax(axis=1), rng.random(len(probability))
    mixed = np.flatnonzero(probability[np.arange(len(arms)), arms] != 1)
    if len(mixed):
        arms[mixed] = _invert(probability[mixed], uniform[mixed, None])
    return arms
