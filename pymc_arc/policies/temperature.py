"""A temperature that the user sets: a number, ``rho`` times the norm of d, or a graph of (m, d)."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_arc.graphs.kernel import Kernel
from pymc_arc.model.values import real_number
from pymc_arc.policies.protocol import View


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
def _kernel(function: Callable[..., Any], ndim: int) -> Kernel:
    m, d = pt.dvector("m"), pt.tensor("d", shape=(None,) * ndim)
    try:
        value = pt.as_tensor_variable(function(m, d)).astype("float64")
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise ValueError(
            "The `temperature` function must map the PyTensor variables m and d to a number. Write "
            "it with the functions of pytensor.tensor, as in `lambda m, d: pt.sqrt(d.max())`."
        ) from error
    if value.ndim:
        raise ValueError("The `temperature` function must return one number.")
    return Kernel(([m, d], [value]), False)


def value(temperature: Any, rho: float | None, view: View, symbols: Any = None) -> Any:
    """Return the temperature now, for each run; or as a graph of the ``symbols`` m and d."""
    coordinates, now = view.knowledge.belief.coordinates, (view.knowledge.state, view.context)
    if rho is not None:
        norm = coordinates.norm(symbols[1]) if symbols else coordinates.norm_at(*now)
        return rho * norm + 1e-300
    if not callable(temperature):
        return float(temperature)
    m, d = symbols or coordinates.at(*now)
    [found] = _kernel(temperature, d.ndim - m.ndim + 1)(m, d)
    if not (symbols or (np.isfinite(found) & (found > 0)).all()):
        raise ValueError(f"The `temperature` function must be positive; it gave {found.min()}.")
    return found if symbols else found[()]
