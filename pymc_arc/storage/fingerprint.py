"""Recognise a declaration again, in another process or under another version of PyMC.

Graphs differ between versions, so the model is known by its names and by its numbers: its
densities and its reward at fixed, arbitrary arguments.
"""

import hashlib
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_arc.beliefs.drift import Drift
from pymc_arc.graphs.interpreter import Interpreter
from pymc_arc.graphs.spelling import without_checks
from pymc_arc.model.density import Density
from pymc_arc.model.problem import Problem
from pymc_arc.model.support import LimitReader
from pymc_arc.storage.probe_bounds import probe_bounds


def _arbitrary(shape: tuple[int, ...], salt: int) -> np.ndarray:
    """Numbers in (0, 1) that owe nothing to a random generator, whose stream could change."""
    return (((np.arange(int(np.prod(shape))) + 1 + salt) * 0.6180339887498949) % 1).reshape(shape)


def _digest(values: Any) -> str:
    array = np.ascontiguousarray(values, dtype="<f8") + 0.0
    return hashlib.sha256(repr(array.shape).encode() + array.tobytes()).hexdigest()


def _summary(values: np.ndarray) -> list[float]:
    """A weighted sum of the finite values, the scale of its rounding, and how many there are."""
    finite = np.isfinite(values)
    terms = np.where(finite, values, 0.0) * (1 + _arbitrary(values.shape, 7))
    return [float(terms.sum()), float(np.abs(terms).sum()), float(finite.sum())]


def _possible_outcomes(
    problem: Problem, inputs: list[np.ndarray], size: float, salt: int
) -> list[np.ndarray]:
    symbols = list(problem.layout.symbols)
    ys: list[np.ndarray] = []
    for outcome in problem.outcomes:
        read = LimitReader(outcome.whole, probe_bounds(outcome.whole), problem.symbols, symbols)
        low, high, _, total = read([*inputs, *ys])
        y = np.clip(
            size * (0.5 + _arbitrary((problem.arms.count, *outcome.whole.shape), salt)), low, high
        )
        if not np.isnan(total).any():
            y = np.where(np.arange(y.shape[-1]) == salt % y.shape[-1], total[..., None], 0 * y)
        ys.append(y.astype(outcome.symbol.dtype))
        symbols.append(outcome.symbol)
    return ys


def fingerprint(problem: Problem, drift: Drift | None) -> dict[str, Any]:
    """Facts that must be equal, and numbers that must be close, by what they describe."""
    layout, source = problem.layout, problem.source
    facts = {
        "unknowns": sorted([x.name, list(x.shape)] for x in problem.latents),
        "order of the unknowns": [x.name for x in problem.latents],
        "outcomes": [[x.name, list(x.whole.shape)] for x in problem.outcomes],
        "context inputs": [[x.name, list(x.shape)] for x in layout.context],
        "arm columns": list(problem.arms.table),
        "`reveals`": _digest([problem.arms.pulled, problem.arms.seen])
        if problem.arms.shown
        else "",
        "observed data": {name: _digest(x) for name, x in source.observed.items()},
        "drift": [] if drift is None else [_digest(x) for x in drift._numbers()],
    }
    density = Density(problem)
    ys = [pt.tensor(dtype="float64", shape=x.symbol.type.shape) for x in problem.outcomes]
    graphs = {"prior or Potentials": pt.stack(density.start_terms), "reward": problem.reward}
    for outcome, y in zip(problem.outcomes, ys):
        graphs[f"distribution of {outcome.name!r}"] = outcome.whole.log_density(y)
    graphs |= {f"noise of {name!r}": cov for name, cov in layout.crosswise.items()}
    symbols = [density.flat, *ys, *(x.symbol for x in problem.outcomes), *layout.symbols]
    run = Interpreter(symbols, density.of_flat([without_checks(x) for x in graphs.values()]))
    numbers: dict[str, list[list[float]]] = {name: [] for name in graphs}
    for salt, size in enumerate([0.4, 1.0, 2.0, 30.0]):
        point = (
            np.sort(_arbitrary((density.size,), salt))
            if salt == 0
            else _arbitrary((density.size,), salt) - 0.3
        )
        parts = problem.split_context(0.5 + _arbitrary((problem.context_width,), salt))
        context = [np.zeros_like(x) if item.whole else x for item, x in zip(layout.context, parts)]
        inputs = layout.values(context)
        seen = _possible_outcomes(problem, inputs, size, salt)
        found = run(point, *(y.astype(float) for y in seen), *seen, *inputs)
        for name, value in zip(graphs, found):
            numbers[name].append(_summary(value))
    return {"facts": facts, "numbers": numbers}


def difference(saved: dict[str, Any], own: dict[str, Any]) -> str | None:
    """The first thing in which two declarations differ, if any."""
    for name, fact in own["facts"].items():
        if saved["facts"][name] != fact:
            return str(name)
    for name, found in own["numbers"].items():
        a, b = np.array(saved["numbers"][name], dtype=float), np.array(found)
        if not (np.abs(a - b) <= 1e-7 * np.maximum(a, b)[:, [1, 1, 2]]).all():
            return str(name)
    return None
