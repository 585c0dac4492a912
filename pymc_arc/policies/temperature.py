"""A temperature that the user sets: a number, ``rho`` times the norm of d, or a graph of (m, d)."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_arc.graphs.interpreter import Interpreter, batch_interpreter
from pymc_arc.model.values import real_number
from pymc_arc.policies.round import Round


def check(temperature: Any, rho: float | None) -> None:
    auto = isinstance(temperature, str) and temperature == "auto"
    if rho is not None:
        real_number(rho, "rho", 0, np.inf)
        if not auto:
            raise ValueError("Give `rho` or `temperature`, not both: each sets the temperature.")
    elif isinstance(temperature, str) and not auto:
        raise ValueError(
            f"`temperature` must be 'auto', a number or a function; got {temperature!r}."
        )
    elif not auto and not callable(temperature):
        real_number(temperature, "temperature", 0, np.inf)


@lru_cache(maxsize=64)
def _interpreter(function: Callable[..., Any], ndim: int, runs: bool) -> Interpreter:
    m, d = pt.dvector("m"), pt.tensor("d", shape=(None,) * ndim)
    value = pt.as_tensor_variable(function(m, d)).astype("float64")
    if value.ndim:
        raise ValueError("The `temperature` function must return one number.")
    return batch_interpreter([m, d], [], [value]) if runs else Interpreter([m, d], [value])


def value(temperature: Any, rho: float | None, now: Round, runs: tuple[int, ...]) -> Any:
    """The temperature now, for each run."""
    belief, state, context = now.belief, now.state, now.context
    if rho is not None:
        found = np.maximum(rho * belief.norm(state, context), 1e-300)
    elif callable(temperature):
        m, d = belief.coordinates(state, context)
        [found] = _interpreter(temperature, d.ndim - len(runs), bool(runs))(m, d)
        if not (np.isfinite(found) & (found > 0)).all():
            raise ValueError(f"The `temperature` function must be positive; it gave {found.min()}.")
    else:
        found = float(temperature)
    return np.full(runs, found) if runs else float(found)
